"""Watching SLURM jobs through `squeue`, which every cluster has. `sacct` needs accounting.

submitit has no public hook for this, so pyproject.toml holds it to the tested minor version.
"""

import getpass
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager

from submitit.slurm.slurm import SlurmInfoWatcher, SlurmJob

_LONGEST_WAIT = 30  # s between two calls of `squeue`


class QueueWatcher(SlurmInfoWatcher):
    """A watcher for submitit that counts a job as ended once `squeue` no longer lists it."""

    def __init__(self) -> None:
        super().__init__(delay_s=_LONGEST_WAIT)

    def _make_command(self) -> list[str] | None:
        # By user, since `--jobs` fails for a job that SLURM has forgotten.
        options = ["--noheader", "--array", "--all", "--format=%i", f"--user={getpass.getuser()}"]
        return ["squeue", *options] if self._registered - self._finished else None

    def read_info(self, string: bytes | str) -> dict[str, dict[str, str]]:
        """Turn the output of `squeue` into the state of each registered job."""
        listed = (string if isinstance(string, str) else string.decode()).split()
        return {job: {"State": "RUNNING" if job in listed else "ENDED"} for job in self._registered}


@contextmanager
def watching_the_queue() -> Iterator[None]:
    """Make submitit watch its jobs through `squeue` in this context, unless `sacct` works."""
    own = SlurmJob.watcher
    if not _has_accounting():
        SlurmJob.watcher = QueueWatcher()
    try:
        yield
    finally:
        SlurmJob.watcher = own


def _has_accounting() -> bool:
    try:
        return (
            subprocess.run(["sacct", "--jobs=1"], capture_output=True, timeout=30).returncode == 0
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
