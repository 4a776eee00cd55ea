"""Using the twin of a NumPy function, for as long as vector code compiles."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numba

from ..data._warnings import warn

P = ParamSpec("P")
T = TypeVar("T")

#: False once vector code has failed to compile, or where Numba is switched off.
accelerating = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


def twinned(fast: Callable[P, T]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Have `fast` do the decorated function's work. That one stays, as `__wrapped__`."""

    def decorate(plain: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(plain)
        def either(*arguments: P.args, **keywords: P.kwargs) -> T:
            global accelerating
            if accelerating:
                try:
                    return fast(*arguments, **keywords)
                # What Numba and llvmlite raise if they do not take the code, before any has run.
                except (numba.NumbaError, RuntimeError, AttributeError, TypeError) as error:
                    accelerating, cause = False, str(error).strip().partition("\n")[0]
                    warn(f"The fast code could not be compiled ({cause}), so runs are slower.")
            return plain(*arguments, **keywords)

        return either

    return decorate
