"""Compiling inner loops with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(**options: Any) -> Callable[[Function], Function]:
    """Return a decorator like `numba.njit`, which caches on disk if a folder is writable."""

    def compile_lazily(function: Function) -> Function:
        try:
            return cast(Function, njit(cache=True, **options)(function))
        except RuntimeError:  # no folder is writable, as in a read-only container
            return cast(Function, njit(**options)(function))

    return compile_lazily


kernel = compiled(fastmath=True, nogil=True, error_model="numpy")
