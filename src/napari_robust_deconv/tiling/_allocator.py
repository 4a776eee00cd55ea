"""Steering glibc's allocator. Elsewhere these do nothing."""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_USUAL_MMAP_THRESHOLD = 128 << 10

_allocator_lock = threading.Lock()
_fits_running = 0


def release_freed_memory() -> None:
    """glibc keeps what each thread has freed, and that counts as resident."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def keep_freed_memory() -> None:
    """Have glibc keep up to 60 MB that is freed, so that small fits get no fresh pages to clear.

    It raises its thresholds to twice the largest block that it has seen freed.
    """
    bytes(30 << 20)


@contextmanager
def reusing_freed_memory() -> Iterator[None]:
    """Within this, glibc reuses the arrays that a fit frees.

    Dask starts its workers with MALLOC_TRIM_THRESHOLD_ set, under which every array is mapped and
    zeroed afresh. That more than doubles a fit's time.
    """
    global _fits_running
    threshold = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    tuned = sys.platform == "linux" and threshold.isdecimal()
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if tuned else None
    if mallopt is None or "MALLOC_MMAP_THRESHOLD_" in os.environ:
        yield
        return
    with _allocator_lock:
        _fits_running += 1
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)
    try:
        yield
    finally:
        with _allocator_lock:
            _fits_running -= 1
            if not _fits_running:
                mallopt(_M_MMAP_THRESHOLD, _USUAL_MMAP_THRESHOLD)
                mallopt(_M_TRIM_THRESHOLD, int(threshold))
        release_freed_memory()
