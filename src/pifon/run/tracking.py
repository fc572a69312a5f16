"""Where losses, metrics and figures are logged: W&B, a CSV file, or nowhere."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from typing import Any, Literal

from pifon.data import Maps
from pifon.io.atomic import write_atomically
from pifon.io.table import to_csv
from pifon.run.folder import RunFolder
from pifon.validation import Options


class Logger(Options):
    """The `logger` block of the configuration."""

    name: Literal["wandb", "csv", "none"]
    mode: Literal["offline", "online"] = "offline"
    project: str = "pifon"
    entity: str | None = None
    group: str | None = None
    run_name: str | None = None


class Tracker:
    """Logs nothing. The others log what they can."""

    def losses(self, row: dict[str, float]) -> None:
        """One row of the history, as it comes."""

    def results(self, maps: Maps, metrics: dict[str, Any], figures: dict[str, bytes]) -> None:
        """The outcome, after the local files are safe. Figures are PNG."""

    def close(self, failed: bool) -> None:
        """End the log."""


class CsvTracker(Tracker):
    def __init__(self, folder: RunFolder) -> None:
        self.path = folder.path / "losses.csv"

    def results(self, maps: Maps, metrics: dict[str, Any], figures: dict[str, bytes]) -> None:
        write_atomically(self.path, to_csv(maps.history))


class WandbTracker(Tracker):
    def __init__(self, options: Logger, folder: RunFolder) -> None:
        self.run = _wandb().init(
            mode=options.mode,
            project=options.project,
            entity=options.entity,
            group=options.group,
            name=options.run_name or folder.path.name,
            id=folder.record["id"],
            resume="allow" if options.mode == "online" else None,
            dir=folder.path,
            config=folder.record["configuration"],
            reinit="create_new",
            settings={"silent": True, "console": "off", "x_disable_stats": True},
        )
        # Not W&B's own step, which must only rise: a resumed run repeats a few.
        self.run.define_metric("loss/*", step_metric="step")

    def losses(self, row: dict[str, float]) -> None:
        with _sparing_the_run():
            self.run.log({k if k == "step" else f"loss/{k}": value for k, value in row.items()})

    def results(self, maps: Maps, metrics: dict[str, Any], figures: dict[str, bytes]) -> None:
        from PIL import Image

        with _sparing_the_run():
            images = {
                name: _wandb().Image(Image.open(BytesIO(png))) for name, png in figures.items()
            }
            self.run.log(metrics | {f"figures/{name}": image for name, image in images.items()})

    def close(self, failed: bool) -> None:
        with _sparing_the_run():
            self.run.finish(exit_code=int(failed))


def _wandb() -> Any:
    os.environ["WANDB_ERROR_REPORTING"] = "false"  # read on import; it would report even offline
    import wandb

    return wandb


@contextmanager
def _sparing_the_run() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # whatever goes wrong in the log must not cost the maps
        print(f"Warning: W&B could not log ({error}). Local files are unaffected.", file=sys.stderr)


@contextmanager
def tracking(options: Logger, folder: RunFolder) -> Iterator[Tracker]:
    """Open the log, and always close it: otherwise the jobs of a sweep would merge."""
    tracker = Tracker()
    if options.name == "wandb":
        tracker = WandbTracker(options, folder)
    elif options.name == "csv":
        tracker = CsvTracker(folder)
    failed = True
    try:
        yield tracker
        failed = False
    finally:
        tracker.close(failed)
