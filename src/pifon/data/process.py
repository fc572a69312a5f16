"""Settings for a process that is pifon's own. A program that imports pifon keeps its own."""

import atexit
import ctypes
import gc
import os
from contextlib import suppress
from importlib import import_module
from threading import Thread

_ALLOCATIONS = 200_000  # between two searches for cycles, in place of Python's 700
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # of glibc's mallopt


def collect_seldom() -> None:
    """The libraries make a million objects, which every search, and the exit, would go through."""
    gc.set_threshold(_ALLOCATIONS)
    atexit.register(gc.freeze)


def share_one_heap() -> None:
    """glibc gives each thread a heap, and what one has freed is of no use to the others.

    The one heap also keeps some freed arrays, since fresh pages are slow to come by.
    """
    with suppress(OSError, AttributeError):  # another C library
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, 2**24)
        mallopt(_M_TRIM_THRESHOLD, 2**25)


def spin_briefly() -> None:
    """Between its operations, PyTorch's idle threads would take a core from the field's solves."""
    os.environ.setdefault("GOMP_SPINCOUNT", "10000")


def import_meanwhile(*modules: str) -> None:
    """Import these in a thread, while the caller does work that releases the interpreter."""
    Thread(target=lambda: [import_module(name) for name in modules]).start()


def return_memory() -> None:
    """What glibc has kept of freed arrays. Larger ones, and modules, would come on top of it."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
