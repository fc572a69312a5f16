"""Independent work on all of a job's cores."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch


def side_by_side(function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
    """Apply a function as `map` does, in as many threads as this job has cores.

    The threads run in parallel because the compiled kernels release Python's interpreter lock.
    """
    if torch.get_num_threads() == 1:
        return list(map(function, *arguments))
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return list(pool.map(function, *arguments))
