"""A run's folder, and the rules that keep one run from harming another's work."""

import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from pifon.data.errors import InputError, PifonError
from pifon.data.measurement import Measurement
from pifon.io.atomic import write_json
from pifon.io.exports import EXPORTED
from pifon.io.records import read_json_record
from pifon.io.volume import split_address
from pifon.run.config import Config
from pifon.run.identity import began_with, is_same_run, signature

FORMAT_VERSION = 4  # docs/architecture.md says how earlier formats differ
CHECKPOINT = "checkpoints/last.ckpt"
RECORD = "run.json"
# All that a run may leave. Nothing else in the folder is ever replaced or removed.
OUTPUTS = (
    CHECKPOINT,
    *(f"{name}.nii.gz" for name in EXPORTED),
    "result.mat",
    "losses.csv",
    "methods.md",
    "report.html",
    "result.h5",
    "metrics.json",
    RECORD,
)


def protect_inputs(folder: Path, config: Config) -> None:
    """Refuse a folder in which the run would write over one of its own inputs."""
    outputs = {(folder / name).resolve() for name in OUTPUTS}
    for address in config.scan_options().addresses if config.phantom.get("kind") == "file" else ():
        if split_address(address)[0].resolve() in outputs:
            raise InputError(f"The results would replace {address}. Choose another output folder.")


def read_record(folder: Path) -> dict[str, Any]:
    """Read a folder's run.json. A missing file gives an empty dictionary."""
    return read_json_record(folder / RECORD, FORMAT_VERSION)


def is_finished(folder: Path) -> bool:
    """Tell whether a folder holds a finished run with its result.h5."""
    return read_record(folder).get("status") == "finished" and (folder / "result.h5").exists()


class RunFolder:
    """The folder of one run. The run writes its files to `work`.

    A run that replaces a result works in a subfolder, so that the old result is kept until the new
    result is complete.
    """

    def __init__(self, path: Path, measurement: Measurement, config: Config) -> None:
        self.path = self.work = path
        if config.overwrite and any((path / name).exists() for name in OUTPUTS[1:-1]):
            self.work = path / ".replacement"
        earlier = read_record(self.work)
        self.same = is_same_run(earlier, self.work / RECORD, measurement, config)
        taken = any((self.work / name).exists() for name in OUTPUTS if name != RECORD)
        if taken and not self.same and not config.overwrite:
            raise InputError(
                f"{path} holds the files of a run with a different configuration or input. "
                "Choose another folder, or replace that run with --overwrite (overwrite=true)."
            )
        self.done = self.same and self.work == path and is_finished(path)
        self.record = {
            "format_version": FORMAT_VERSION,
            "id": earlier["id"] if self.same else uuid.uuid4().hex[:12],
            "signature": signature(measurement),
            "input_warning_codes": measurement.warning_codes,
            "warning_codes": measurement.warning_codes,  # all of the run's, once it has ended
            "began_with": began_with(earlier) if self.same else FORMAT_VERSION,
            "configuration": config.model_dump(mode="json"),
        }

    @contextmanager
    def running(self) -> Iterator[None]:
        """Record the run as under way, and afterwards as finished or failed."""
        if not self.same:
            (self.work / CHECKPOINT).unlink(missing_ok=True)
        self._note(status="unfinished")
        try:
            yield
        except PifonError as error:
            with suppress(OSError):  # on a full disk, the first error is the one to report
                self._note(status="failed", error=str(error))
            raise
        self._note(status="finished")
        if self.work != self.path:
            self._replace()

    def _note(self, **state: str) -> None:
        """Write run.json, with the run's status added to its record."""
        write_json(self.work / RECORD, self.record | state)

    def _replace(self) -> None:
        """Move the new run's files over the old run's, and delete old files that are left over."""
        for name in OUTPUTS:
            if (self.work / name).exists():
                (self.path / name).parent.mkdir(exist_ok=True)
                (self.work / name).replace(self.path / name)
            else:
                (self.path / name).unlink(missing_ok=True)
        shutil.rmtree(self.work)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep a second process out of the folder. The lock is released if its process is killed."""
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is working in {folder}.") from None
    except OSError as error:
        raise InputError(f"{folder} cannot be the output folder: {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()
