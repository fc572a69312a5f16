"""One progress bar for training, solving and simulating."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm


@contextmanager
def progress_bar(
    title: str, total: float, quiet: bool = False
) -> Iterator[Callable[[float], None]]:
    """Show a bar on stderr, and yield the function that sets how much of `total` is done."""
    with tqdm(
        desc=title,
        total=100,
        disable=quiet,
        bar_format="{desc} {percentage:3.0f}%|{bar:30}| {elapsed}<{remaining}",
        mininterval=0.2 if sys.stderr.isatty() else 10,  # keeps a job's log short
    ) as bar:

        def show(done: float) -> None:
            bar.update(max(0, min(100, int(100 * done / total)) - bar.n))

        yield show
        show(total)
