"""What a case is: an image, how a user would restore it, and what is known about it."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np


@dataclass
class Problem:
    """All arrays but `psf` have the image's shape, and are in its units."""

    image: np.ndarray
    psf: np.ndarray  # as the user has it, which may be wrong
    settings: dict = field(default_factory=dict)  # keywords of `deconvolve`
    # Words after `robust-deconv run`, used in place of `deconvolve`. An HDU stands for its file.
    command: list | None = None
    offset: float = 0.0  # the value at no light, which Richardson-Lucy needs
    has_hits: bool = False
    hits: np.ndarray | None = None  # the pixels that a hit spoils, where they are known
    clean: np.ndarray | None = None  # the same exposure without its hits
    valid: np.ndarray | None = None  # false on fill and on pixels that the file marks as bad
    truth: np.ndarray | None = None
    background: float | None = None  # the truth's level where it is empty; else its mean counts
    error: Callable | None = None  # an image's distance from the truth, if not the usual one
    stars: np.ndarray | None = None  # (n, 2) true positions
    sources: np.ndarray | None = None  # (n, ndim) pixels that must be kept; else the bright peaks
    more_figures: Callable | None = None  # takes the Outcome and gives a dict

    def fingerprint(self):
        """Changes when the pixels, the PSF or the settings do."""
        words = [word for word in self.command or [] if isinstance(word, str)]
        text = repr((self.settings, words)).encode()
        pixels = (np.asarray(a, np.float32).tobytes() for a in (self.image, self.psf))
        return f"{zlib.crc32(b''.join([text, *pixels])):08x}"


@dataclass(frozen=True)
class Case:
    name: str
    about: str
    build: Callable[[np.random.Generator], Problem]
    quick: bool = False

    def problem(self, seed=0):
        """The name seeds the case, so it is the same whichever others are run."""
        return self.build(np.random.default_rng([seed, zlib.crc32(self.name.encode())]))


class Unavailable(Exception):
    """A case's data are absent."""


def register(cases, prefix, quick=False):
    """A decorator that adds a function to `cases`, under its own name and docstring."""

    def add(build):
        name = f"{prefix}-{build.__name__.replace('_', '-')}"
        cases.append(Case(name, " ".join(build.__doc__.split()), build, quick))
        return build

    return add
