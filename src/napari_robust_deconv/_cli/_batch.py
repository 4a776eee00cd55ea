"""A command's jobs: one after another, or several at once in processes of their own.

A small image keeps only one core busy, since much of its work holds Python's lock.
"""

from __future__ import annotations

import gc
import io
import os
import sys
from collections import deque
from collections.abc import Iterator
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

from threadpoolctl import threadpool_limits

from ..pipeline._run import ready_to_fork, share_cores
from ._console import writable
from ._job import Jobs, Outcome

#: A process takes as long to start as a few small jobs, so each must have this many to do.
_JOBS_FOR_A_PROCESS = 4
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")

#: The frames of one scene, and where its result goes.
Job = tuple[list[str], Path]
#: A job's outcome, and what it has printed: plainly, and as warnings or errors.
Report = tuple[Outcome, str, str]


def run_all(jobs: Jobs, todo: list[Job]) -> list[Outcome]:
    """Outcomes and messages come in the order of `todo`."""
    limited = jobs.arguments.max_memory or jobs.arguments.scheduler
    most = 1 if limited else min(len(todo) // _JOBS_FOR_A_PROCESS, os.cpu_count() or 1)
    # BLAS gains nothing from threads on our small matrices, and can stall waiting for them.
    with threadpool_limits(1, "blas"), ExitStack() as stack:
        gc.freeze()  # or each collection searches all the libraries' objects
        stack.callback(gc.unfreeze)
        first = jobs.run(*todo[0])  # It shows how many there is room for.
        jobs = replace(jobs, carried=first.carried)
        if (count := min(most, first.at_once)) < 2:
            return [first, *(jobs.run(*job) for job in todo[1:])]
        helpers = stack.enter_context(_processes(count - 1))
        return [first, *_shared(jobs, todo[1:], helpers, count - 1)]


def _shared(jobs: Jobs, todo: list[Job], helpers: Executor, count: int) -> Iterator[Outcome]:
    """This process and so many `helpers` take the next job when they are free."""
    reports = deque(Future[Report]() for _ in todo)
    waiting = deque(zip(todo, reports, strict=True))

    def take() -> tuple[Job, Future[Report]] | None:
        with suppress(IndexError):
            return waiting.popleft()
        return None

    def feed() -> None:
        for job, report in iter(take, None):
            try:
                report.set_result(helpers.submit(_report, jobs, job, count + 1).result())
            except BrokenExecutor:  # killed, as for want of memory
                cause = "the process that was restoring it has ended; try --max-memory"
                said = f"robust-deconv: error: {', '.join(job[0])}: {cause}\n"
                report.set_result((Outcome(failed=True), "", said))
                return
            except BaseException as error:
                report.set_exception(error)
                return

    with ThreadPoolExecutor(count) as feeders:
        try:
            for _ in range(count):
                feeders.submit(feed)
            for job, report in iter(take, None):
                report.set_result(_report(jobs, job, count + 1))
                while reports and reports[0].done():
                    yield _printed(reports.popleft().result())
            yield from (_printed(report.result()) for report in reports)
        finally:
            waiting.clear()
            share_cores(lambda: 1)


def _processes(count: int) -> Executor:
    """A fork has all that is loaded, at once. Neither kind runs its caller's script again."""
    if ready_to_fork():
        forks = ProcessPoolExecutor(count, get_context("fork"))
        forks.submit(int)  # This makes them, before we have threads again.
        return forks
    import loky

    fresh: Executor = loky.ProcessPoolExecutor(count, env=_ONE_THREAD)
    return fresh


def _report(jobs: Jobs, job: Job, processes: int) -> Report:
    share_cores(lambda: processes)
    with redirect_stdout(io.StringIO()) as plain, redirect_stderr(io.StringIO()) as warned:
        return jobs.run(*job), plain.getvalue(), warned.getvalue()


def _printed(report: Report) -> Outcome:
    outcome, plain, warned = report
    for text, stream in (warned, sys.stderr), (plain, sys.stdout):
        print(writable(text, stream), end="", file=stream, flush=True)
    return outcome
