"""Process-wide settings for pifon's commands. A program that imports pifon keeps its own."""

import atexit
import ctypes
import gc
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from threading import Thread

_ALLOCATIONS = 200_000  # between two garbage collections, in place of Python's 700
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # of glibc's mallopt


def collect_seldom() -> None:
    """Make Python's garbage collector run seldom, and skip its work at exit.

    The libraries create a million objects, and every full collection would go through them all.
    """
    gc.set_threshold(_ALLOCATIONS)
    atexit.register(gc.freeze)


def share_one_heap() -> None:
    """Make all threads allocate from one heap.

    By default glibc gives each thread its own heap, so memory that one thread has freed is of no
    use to the others. The shared heap also keeps some freed arrays, since new pages are slow to
    get.
    """
    with suppress(OSError, AttributeError):  # another C library
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, 2**24)
        mallopt(_M_TRIM_THRESHOLD, 2**25)


def spin_briefly() -> None:
    """Shorten the time for which PyTorch's idle threads spin between operations.

    They would otherwise take a core from the field solver.
    """
    os.environ.setdefault("GOMP_SPINCOUNT", "10000")


@contextmanager
def importing_meanwhile(modules: Sequence[str]) -> Iterator[None]:
    """Import modules in a thread, while the caller does work that releases the GIL.

    The block waits for the imports at its end, since they would fail once Python begins to exit.
    """
    thread = Thread(target=lambda: [import_module(name) for name in modules])
    thread.start()
    try:
        yield
    finally:
        thread.join()


def return_memory() -> None:
    """Return the memory that glibc has kept from freed arrays to the operating system.

    Larger arrays and newly imported modules cannot reuse that memory, and would add to it.
    """
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
