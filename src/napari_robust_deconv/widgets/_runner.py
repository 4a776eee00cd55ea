"""Stepped work on one of napari's thread workers."""

from __future__ import annotations

import importlib
import logging
import threading
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any

from napari.qt.threading import GeneratorWorker
from qtpy.compat import isalive
from qtpy.QtCore import QCoreApplication, QObject, QTimer, Signal

from ..data._result import Progress
from ..data._warnings import collected
from ..pipeline._auto_psf import PsfNeeded
from ..pipeline._stated_psf import Lacking

Work = Generator[Any, None, Any]

#: Seconds between two reports of progress; more often would only load the window's thread.
_REPORT_INTERVAL = 0.05


@dataclass
class Outcome:
    """How work ended: with a value, with an error, or stopped."""

    value: Any = None
    error: str | None = None
    stopped: bool = False
    #: The values that the user must give before there can be a PSF.
    lacking: Lacking | None = None
    warnings: list[str] = field(default_factory=list)


def describe(error: BaseException) -> str:
    """An exception as a plain sentence."""
    if isinstance(error, ValueError | OSError) and str(error):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory for this. Set a lower memory limit under Output."
    logging.getLogger(__name__).warning("Deconvolution failed", exc_info=error)
    return f"The work failed unexpectedly ({type(error).__name__}: {error})."


class Runner(QObject):
    """Runs one piece of work at a time. A newer request stops the running one and replaces it.

    Whatever the work yields arrives through `stepped`, though not every `Progress` does.
    """

    stepped = Signal(object)
    ended = Signal(object)
    idle = Signal()

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self._worker: GeneratorWorker | None = None
        self._waiting: Work | None = None
        self._outcome = Outcome()
        self._dropped = False
        self._stop = threading.Event()
        application: Any = QCoreApplication.instance()
        application.aboutToQuit.connect(self.drop)

    @property
    def busy(self) -> bool:
        return self._worker is not None

    def start(self, work: Work) -> None:
        if self.busy:
            self.drop()
            self._waiting = work
            return
        # astropy hooks into the warnings when it is first imported, and so does each worker while
        # it runs. Imported in a worker, the two would end up calling each other.
        importlib.import_module("astropy")
        self._stop.clear()
        self._outcome, self._dropped = Outcome(stopped=True), False
        worker = self._worker = GeneratorWorker(_drive, work, self._is_wanted)
        worker.signals.yielded.connect(self._on_yielded)
        worker.signals.returned.connect(self._on_returned)
        worker.signals.finished.connect(self._on_finished)
        worker.start()

    def stop(self) -> None:
        """Stop at the next step; `ended` then carries the result so far, if there is one."""
        self._waiting = None
        self._stop.set()

    def drop(self) -> None:
        """Stop, and report nothing more of the running work."""
        self.stop()
        self._dropped = True

    def _is_wanted(self) -> bool:
        # Asked, not signalled: a slot on `destroyed` can crash when the collector frees the dock.
        return not self._stop.is_set() and isalive(self)

    def _on_yielded(self, step: Any) -> None:
        if not self._dropped:
            self.stepped.emit(step)

    def _on_returned(self, outcome: Outcome) -> None:
        self._outcome = outcome

    def _on_finished(self) -> None:
        self._worker = None
        if self._waiting is not None:
            work, self._waiting = self._waiting, None
            self.start(work)
            return
        if not self._dropped:
            outcome, self._outcome = self._outcome, Outcome()
            self.ended.emit(outcome)
        self.idle.emit()


def _drive(work: Work, is_wanted: Callable[[], bool]) -> Generator[Any, None, Outcome]:
    """Step `work`, and return a record of any failure: napari's workers hang on some errors."""
    reported = 0.0
    snapshot: Callable[[], Any] | None = None
    # Python's warning filters are shared by all threads, so workers would mix their warnings up.
    warned: dict[str, None] = {}
    try:
        while is_wanted():
            with collected() as messages:
                try:
                    step = next(work)
                finally:
                    warned |= dict.fromkeys(messages)
            if not isinstance(step, Progress):
                yield step
                continue
            snapshot = step.snapshot
            if time.monotonic() - reported > _REPORT_INTERVAL:
                reported = time.monotonic()
                yield Progress(step.stage, step.fraction, step.gcv)
        return Outcome(snapshot() if snapshot else None, stopped=True, warnings=list(warned))
    except StopIteration as end:
        return Outcome(end.value, warnings=list(warned))
    except Exception as error:
        lacking = error.lacking if isinstance(error, PsfNeeded) else None
        return Outcome(error=describe(error), lacking=lacking, warnings=list(warned))
    finally:
        work.close()


def single_shot(parent: QObject, slot: Callable[[], None]) -> QTimer:
    timer = QTimer(parent)
    timer.setSingleShot(True)
    timer.timeout.connect(slot)
    return timer
