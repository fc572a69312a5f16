"""Where losses and metrics are logged: W&B, a CSV file, Lightning's loggers, or nowhere."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

from pydantic import Field

from pifon.data.errors import InputError
from pifon.data.maps import Maps
from pifon.data.options import Options, instantiated, parse
from pifon.io.atomic import write_atomically
from pifon.io.table import to_csv
from pifon.run.folder import RunFolder
from pifon.run.objective import figures_of


class Logger(Options):
    """The `logger` block of the configuration."""

    name: Literal["wandb", "csv", "lightning", "none"]
    mode: Literal["disabled", "offline", "online"] = "offline"
    project: str = "pifon"
    entity: str | None = None
    group: str | None = None
    run_name: str | None = None
    lightning: dict[str, Any] = Field(default_factory=dict)  # a `_target_` and its arguments


def logger_options(block: dict[str, Any]) -> Logger:
    """Check the `logger` block. WANDB_MODE can switch W&B off or offline, but never online."""
    if "_target_" in block:  # a sweep names its jobs for W&B alone
        own = {key: value for key, value in block.items() if key not in ("group", "run_name")}
        return Logger(name="lightning", lightning=own)
    options = parse(Logger, block, "logger.")
    asked = os.environ.get("WANDB_MODE", "").lower()
    if options.name == "wandb" and "disabled" in (asked, options.mode):
        return Logger(name="none")
    if asked in ("offline", "dryrun"):
        return options.model_copy(update={"mode": "offline"})
    return options


class Tracker:
    """The base class of the trackers, which itself logs nothing."""

    logger: Any = None  # a Lightning logger, for the Trainer to use

    def losses(self, row: dict[str, float]) -> None:
        """Log one row of the history. A resumed run passes its earlier rows again."""

    def results(self, maps: Maps, metrics: dict[str, Any], figures: dict[str, bytes]) -> None:
        """Log the maps, metrics and figures (PNG), after the local files have been written."""

    def close(self, failed: bool) -> None:
        """End the log."""


class CsvTracker(Tracker):
    """Writes the history to losses.csv at the end of the run."""

    def __init__(self, folder: RunFolder) -> None:
        self.path = folder.path / "losses.csv"

    def results(self, maps: Maps, metrics: dict[str, Any], figures: dict[str, bytes]) -> None:
        write_atomically(self.path, to_csv(maps.history))


class LightningTracker(Tracker):
    """Logs to any of Lightning's loggers, such as TensorBoard's."""

    def __init__(self, options: Logger, folder: RunFolder) -> None:
        from lightning.pytorch import loggers

        block = dict(options.lightning)  # the logger's `_target_` and its arguments
        if "save_dir" in block and block["save_dir"] is None:  # not every logger takes a folder
            block["save_dir"] = folder.path
        self.logger = instantiated(block, "logger", loggers.Logger)  # type: ignore[type-abstract]
        self.logger.log_hyperparams(folder.record["configuration"])

    def losses(self, row: dict[str, float]) -> None:
        if losses := {f"loss/{k}": v for k, v in row.items() if k != "step" and "/" not in k}:
            self.logger.log_metrics(losses, int(row["step"]))

    def results(self, maps: Maps, metrics: dict[str, Any], figures: dict[str, bytes]) -> None:
        step = int(maps.history[-1]["step"]) if maps.history else 0
        self.logger.log_metrics(figures_of(metrics | {"logged": {}}), step)

    def close(self, failed: bool) -> None:
        self.logger.finalize("failed" if failed else "success")


class WandbTracker(Tracker):
    """Logs the losses, metrics and figures to Weights & Biases."""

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
        for names in ("loss/*", "train/*", "val/*"):
            self.run.define_metric(names, step_metric="step")

    def losses(self, row: dict[str, float]) -> None:
        if row["step"] <= self.last_step:
            return
        with self._sparing_the_run():
            self.run.log({k if k == "step" or "/" in k else f"loss/{k}": v for k, v in row.items()})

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
        """Turn any error of W&B into a single warning, so that the run goes on."""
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
    """Import wandb with its error reporting switched off."""
    os.environ["WANDB_ERROR_REPORTING"] = "false"  # read on import; it would report even offline
    import wandb

    return wandb


def check_connection(options: Logger) -> None:
    """Refuse online logging at once if W&B has no key or cannot be reached.

    W&B itself would prompt for a key, or wait minutes for a network.
    """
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
    elif options.name == "lightning":
        tracker = LightningTracker(options, folder)
    failed = True
    try:
        yield tracker
        failed = False
    finally:
        tracker.close(failed)
