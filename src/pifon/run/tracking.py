"""Where losses, metrics and figures are logged: W&B, a CSV file, or nowhere."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

from pifon.data.errors import InputError
from pifon.data.measurement import Maps
from pifon.data.options import Options
from pifon.io.atomic import write_atomically
from pifon.io.table import to_csv
from pifon.run.folder import RunFolder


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
        """One row of the history, as it comes. A resumed run gives its earlier rows again."""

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
            settings={
                "silent": True,
                "console": "off",
                "x_disable_stats": True,
                "disable_git": True,
                "x_disable_meta": True,  # the command line may name a patient's folder
                "x_disable_machine_info": True,
                "init_timeout": 30,
                "finish_timeout": 60,  # what is not uploaded by then stays for `wandb sync`
            },
        )
        self.warned = False
        self.last_step = self.run.summary.get("step", -1) if self.run.resumed else -1
        # Not W&B's own step, which counts the calls.
        self.run.define_metric("loss/*", step_metric="step")

    def losses(self, row: dict[str, float]) -> None:
        if row["step"] <= self.last_step:
            return
        with self._sparing_the_run():
            self.run.log({k if k == "step" else f"loss/{k}": value for k, value in row.items()})

    def results(self, maps: Maps, metrics: dict[str, Any], figures: dict[str, bytes]) -> None:
        with self._sparing_the_run(), TemporaryDirectory(prefix="pifon-") as scratch:
            images = {}
            for name, png in figures.items():  # given a file, W&B does not encode it again
                (path := Path(scratch, f"{name}.png")).write_bytes(png)
                images[name] = _wandb().Image(str(path))
            self.run.log(metrics | {f"figures/{name}": image for name, image in images.items()})

    def close(self, failed: bool) -> None:
        with self._sparing_the_run():
            self.run.finish(exit_code=int(failed))

    @contextmanager
    def _sparing_the_run(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # whatever goes wrong in the log must not cost the maps
            if not self.warned:
                print(
                    f"Warning: W&B could not log ({error}). Local files are unaffected.",
                    file=sys.stderr,
                )
            self.warned = True


def _wandb() -> Any:
    os.environ["WANDB_ERROR_REPORTING"] = "false"  # read on import; it would report even offline
    import wandb

    return wandb


def check_connection(options: Logger) -> None:
    """Stop at once where W&B itself would prompt for a key, or wait minutes for a network."""
    if options.name != "wandb" or options.mode != "online":
        return
    import requests

    wandb = _wandb()
    mend = "or use logger.mode=offline and `wandb sync` later."
    try:
        has_key = wandb.login(prompt=False, verify=False)
    except wandb.Error as error:
        raise InputError(f"W&B's key cannot be used ({error}). Run `wandb login`, {mend}") from None
    if not has_key:
        raise InputError(f"W&B has no key. Run `wandb login`, set WANDB_API_KEY, {mend}")
    address = wandb.setup().settings.base_url
    try:
        requests.head(address, timeout=5)
    except requests.RequestException:
        raise InputError(f"W&B cannot be reached at {address}. Check the network, {mend}") from None


@contextmanager
def tracking(options: Logger, folder: RunFolder) -> Iterator[Tracker]:
    """Open the log, and always close it: otherwise the jobs of a sweep would merge."""
    tracker = Tracker()
    if options.name == "wandb":
        try:
            tracker = WandbTracker(options, folder)
        except Exception as error:  # its client raises errors of many kinds
            raise InputError(
                f"W&B could not start ({error}). Check the logger options and the key, or use "
                "logger=none."
            ) from None
    elif options.name == "csv":
        tracker = CsvTracker(folder)
    failed = True
    try:
        yield tracker
        failed = False
    finally:
        tracker.close(failed)
