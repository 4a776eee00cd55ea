"""What the command prints: errors, warnings and the progress bar."""

from __future__ import annotations

import os
import subprocess
import sys
import time
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, cast

from ..data._result import Progress, Steps, T, finish, mapped
from ..data._warnings import DeconvolutionWarning, Note
from ..io._image_file import FileError

#: Warnings wait this many seconds, so that a run which fails at once prints only its error.
_HOLD_WARNINGS = 5.0
_SPELT = {"µ": "u", "×": "x", "−": "-"}


def say(line: str, *, error: bool = False) -> None:
    """Names and header text may hold terminal escapes, or letters that the stream lacks."""
    stream = sys.stderr if error else sys.stdout
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
    print(writable(line, stream), file=stream, flush=True)


def writable(text: str, stream: object) -> str:
    """`text` in letters that the stream has: a Windows code page lacks µ, or accents."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    for letter in set(text):
        if not letter.encode(encoding, "ignore"):
            plain = unicodedata.normalize("NFKD", _SPELT.get(letter, letter))
            text = text.replace(letter, plain.encode("ascii", "ignore").decode() or letter)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def complain(error: Exception, subject: str | None = None) -> None:
    """One line that names the file and the cause."""
    cause = " ".join(str(error).split())
    if isinstance(error, MemoryError):
        cause = "out of memory; set a lower --max-memory"
    elif not isinstance(error, ValueError | OSError):
        cause = f"unexpected {type(error).__name__}: {cause} (--traceback shows where)"
    if subject and not (isinstance(error, FileError) and str(error.args[0]) in subject):
        cause = f"{subject}: {cause}"
    say(f"robust-deconv: error: {cause}", error=True)


#: Whether this process has said why its first run is slow.
told_of_compiling = False
_helpers: list[object] = []


def _compiling_helper() -> subprocess.Popen[bytes]:
    program = [sys.executable, "-P", "-m", "napari_robust_deconv.methods._compile"]
    return subprocess.Popen(program, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def _saying_what_compiles(quiet: bool, frugal: bool) -> AbstractContextManager[object]:
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, _event: object) -> None:
            global told_of_compiling
            if not told_of_compiling:
                told_of_compiling = True
                if not frugal and (os.cpu_count() or 1) > 1:
                    _helpers.append(_compiling_helper())
                if not quiet:
                    say("Compiling for this computer. That takes some seconds, once.")

        def on_end(self, _event: object) -> None: ...

    return cast(AbstractContextManager[object], event.install_listener("numba:compile", Listener()))


class Console:
    """The messages of one job."""

    def __init__(self, subject: str, quiet: bool) -> None:
        self.subject, self.quiet = subject, quiet
        self._started = time.monotonic()
        self._warnings: list[str] = []
        self._shown = 0
        self.notes: list[str] = []

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @contextmanager
    def catching_warnings(self, frugal: bool = False) -> Iterator[None]:
        """Unless `frugal` with memory, a second process shares any compiling."""
        with warnings.catch_warnings(), _saying_what_compiles(self.quiet, frugal):
            warnings.simplefilter("always", DeconvolutionWarning)
            warnings.showwarning = lambda message, *_, **__: self._keep(message)
            yield
        self._show_warnings()

    @property
    def _unwatched(self) -> bool:
        return self.quiet or not sys.stderr.isatty()

    def doing(self, stage: str) -> AbstractContextManager[object]:
        """Name work whose length is not known, while it lasts."""
        return cast(AbstractContextManager[object], self._bar(desc=stage, bar_format="{desc}..."))

    def _bar(self, **how: Any) -> Any:
        from tqdm import tqdm

        tqdm.monitor_interval = 0  # Its thread would keep a batch from forking.
        return tqdm(leave=False, disable=self._unwatched, **how)

    def follow(self, steps: Steps[T]) -> T:
        """Run stepped work to its end, with a bar if a person is watching."""
        layout = "{percentage:3.0f}%|{bar:24}| {elapsed} {desc}"

        def show(step: Progress) -> None:
            bar.set_description_str(step.stage, refresh=False)
            bar.update(max(0.0, min(step.fraction, 0.999) - bar.n))
            if self.seconds > _HOLD_WARNINGS and self._shown < len(self._warnings):
                bar.clear()
                self._show_warnings()

        with self._bar(total=1.0, bar_format=layout) as bar:
            bar.miniters, bar.dynamic_miniters = 0, False
            return finish(mapped(steps, show))

    def summarise(self, title: str, rows: list[tuple[str, str]]) -> None:
        if not self.quiet:
            say(title)
            for label, text in rows:
                say(f"  {label:<12}{text}")

    def _keep(self, warning: Warning | str) -> None:
        is_note = any(isinstance(part, Note) for part in getattr(warning, "args", ()))
        messages = self.notes if is_note else self._warnings
        if str(warning) not in messages:
            messages.append(str(warning))

    def _show_warnings(self) -> None:
        for message in self._warnings[self._shown :]:
            say(f"robust-deconv: warning: {self.subject}: {' '.join(message.split())}", error=True)
        self._shown = len(self._warnings)
