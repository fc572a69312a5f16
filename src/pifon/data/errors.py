"""Failures that are told to the user in a sentence, without a traceback."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class PifonError(Exception):
    """Base of every failure whose message is meant for the user."""

    exit_status = 1


class InputError(PifonError, ValueError):
    """A file, option or configuration that cannot be used. The message says why, and what to do."""

    exit_status = 2


class ConvergenceError(PifonError, RuntimeError):
    """A training or a linear solve that gave no usable answer."""


class StorageError(PifonError, OSError):
    """A file that could not be written. Any earlier file at that path is unharmed."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run after its state was saved. `args[0]` is the signal's number."""


@contextmanager
def exit_with_message() -> Iterator[None]:
    """Turn a failure into a line on stderr and an exit status."""
    try:
        yield
    except PifonError as error:
        print(f"pifon: error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except Interrupted as stop:
        print("pifon: stopped. Repeat the same command to resume.", file=sys.stderr)
        sys.exit(128 + stop.args[0])
    except KeyboardInterrupt:
        print("pifon: interrupted", file=sys.stderr)
        sys.exit(130)


def listed(items: Iterable[object], most: int = 10) -> str:
    """Join items with commas for a message, and end with "..." if there are more than `most`."""
    words = [str(item) for item in items]
    return ", ".join([*words[:most], "..."] if len(words) > most else words)
