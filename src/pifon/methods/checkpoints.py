"""Saving a method's state at regular intervals, and when a signal asks the run to stop."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pifon.data.errors import Interrupted
from pifon.io.checkpoint import load_checkpoint, save_checkpoint

SECONDS_BETWEEN = 10.0
# submitit announces pre-emption and the time limit with USR2.
STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR2") if hasattr(signal, name)
]


class Checkpoints:
    """Tells a method when to save its state. With no `path`, nothing is kept."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._saved_at = time.monotonic()
        self._pending: int | None = None
        self._handlers: dict[int, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[Path | None]]:
        return Checkpoints, (self.path,)  # signal handlers belong to one process

    def load(self) -> dict[str, Any] | None:
        """Load the state to resume from, or return None if there is no checkpoint."""
        return load_checkpoint(self.path) if self.path and self.path.exists() else None

    def set_aside(self, version: int) -> Path:
        """Rename a checkpoint whose format `version` cannot be resumed, and return its new path."""
        assert self.path is not None
        return self.path.replace(self.path.with_name(f"format-{version}.ckpt"))

    @property
    def due(self) -> bool:
        return self._pending is not None or time.monotonic() - self._saved_at > SECONDS_BETWEEN

    def save(self, state: dict[str, Any]) -> None:
        """Write the state to the checkpoint file, and then act on any pending signal."""
        if self.path:
            save_checkpoint(state, self.path)
        self.saved()

    def saved(self) -> None:
        """Record that the state has been saved, and act on any signal that was waiting for it."""
        self._saved_at = time.monotonic()
        number, self._pending = self._pending, None
        if number is None:
            return
        handler = self._handlers[number]
        if not callable(handler) or handler is signal.default_int_handler:
            raise Interrupted(number)
        handler(number, None)  # a launcher's, which may requeue the job

    @contextmanager
    def deferring_signals(self) -> Iterator[None]:
        """Delay any request to stop until a checkpoint is saved. The request makes one `due`."""
        if self.path and threading.current_thread() is threading.main_thread():
            handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
            self._handlers = {n: h for n, h in handlers.items() if h is not signal.SIG_IGN}
        self.listen()
        try:
            yield
        finally:
            for number, handler in self._handlers.items():
                signal.signal(number, handler)
        self.saved()

    def listen(self) -> None:
        """Install the handlers that defer the stop signals, also after Lightning replaced them."""
        for number in self._handlers:
            signal.signal(number, self._defer)

    def _defer(self, number: int, frame: Any) -> None:
        """Remember a stop signal, so that `saved` can act on it after the next checkpoint."""
        if self._pending == number == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        if self._pending is None or number != signal.SIGTERM:  # SLURM sends TERM beside USR2
            self._pending = number
