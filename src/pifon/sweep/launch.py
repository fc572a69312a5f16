"""Launching a sweep through Hydra: planning its jobs, naming them, and recording failures."""

import logging
import math
import os
import sys
import traceback
from collections.abc import Callable
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, cast

from hydra import main as hydra_main
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, read_write

from pifon.data.errors import PifonError
from pifon.run.config import CONF_DIR, Config, configuration_errors, resolve
from pifon.run.objective import objective_of
from pifon.sweep.privacy import hide_input_names
from pifon.sweep.records import Varied, folder_name, job_name, write_job, write_plan

_FIXED = "hydra.job.config.override_dirname.exclude_keys"


class _Sweeps(NamedTuple):
    folders: list[Path]
    held: ExitStack  # contexts that stay open until the jobs have ended


_PLANNED: ContextVar[_Sweeps] = ContextVar("planned")


def _parse(overrides: list[str]) -> list[Override]:
    return OverridesParser.create().parse_overrides(overrides)


def _typed(hydra: DictConfig) -> list[str]:
    """Return the overrides as the user typed them."""
    return cast(list[str], OmegaConf.to_container(hydra.overrides.task))


def is_search(hydra: DictConfig) -> bool:
    """Tell whether the `hydra` block has a sweeper that follows an objective, such as Optuna's."""
    return not hydra.sweeper._target_.endswith("BasicSweeper")


def varied_in(hydra: DictConfig) -> Varied:
    """Return a job's value of each key that the sweep varies, given the job's `hydra` block."""
    fixed = hydra.job.config.override_dirname.exclude_keys
    return {
        override.key_or_group: override.get_value_element_as_str()
        for override in _parse(_typed(hydra))
        if override.key_or_group not in fixed
    }


def launch(
    job: Callable[[DictConfig], float | None], arguments: list[str], folder: Path | None = None
) -> list[Path]:
    """Run `job` as a Hydra application with these arguments, and return its sweeps' folders.

    `folder` becomes the `output_dir`. Its name then does not have to follow Hydra's grammar.
    """
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra pass errors on, to be reported by the caller
    logging.getLogger("matplotlib").setLevel(logging.WARNING)  # Hydra would print its chatter
    # The name of a job's folder, which stays the same from run to run.
    OmegaConf.register_new_resolver(
        "pifon_job", lambda *, _root_: folder_name(varied_in(_root_.hydra)), replace=True
    )
    OmegaConf.register_new_resolver("pifon_folder", lambda: str(folder), replace=True)
    application = hydra_main(str(CONF_DIR), "config", version_base="1.3")(job)
    # Hydra's only public way to a multirun reads `sys.argv`, and builds the `Planner` from plain
    # values that must reach every worker. So neither can be given an argument directly.
    with ExitStack() as held, configuration_errors():
        held.callback(_PLANNED.reset, _PLANNED.set(sweeps := _Sweeps([], held)))
        held.callback(setattr, sys, "argv", sys.argv)
        sys.argv = [sys.argv[0], *arguments]
        if folder:
            sys.argv.append("output_dir=${pifon_folder:}")
        try:
            application()
        except RuntimeError as error:  # how submitit and joblib report a job that was killed
            if not sweeps.folders:
                raise
            print(f"pifon: the launcher gave up: {error}", file=sys.stderr)
    return sweeps.folders


class Planner(Callback):
    """A Hydra callback that lists a sweep's jobs before any of them starts."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        """Write sweep.json, and tell the jobs which of their overrides are not swept."""
        listed = config.hydra.sweeper.get("params") or {}
        overrides = _parse(
            [f"{key}={value}" for key, value in listed.items()] + _typed(config.hydra)
        )
        last = {override.key_or_group: override for override in overrides}
        swept = {key: override for key, override in last.items() if override.is_sweep_override()}
        with read_write(config.hydra.overrides.hydra):
            config.hydra.overrides.hydra.append(
                f"{_FIXED}=[{','.join(last.keys() - swept.keys())}]"
            )

        folder = Path(config.hydra.sweep.dir)
        if is_search(config.hydra):
            write_plan(folder, [])  # it picks its jobs as it goes
        else:
            values = product(*(override.sweep_string_iterator() for override in swept.values()))
            write_plan(folder, [dict(zip(swept, each, strict=True)) for each in values])
        if (sweeps := _PLANNED.get(None)) is not None:
            sweeps.folders.append(folder)
            sweeps.held.callback(hide_input_names, folder)
            if config.hydra.launcher._target_.endswith("SlurmLauncher"):
                from pifon.sweep.queue import watching_the_queue

                sweeps.held.enter_context(watching_the_queue())

    def on_job_start(self, config: DictConfig, **_: Any) -> None:
        """Remove the names of the user's files from multirun.yaml as early as possible."""
        if config.hydra.mode == RunMode.MULTIRUN:  # the command may be killed before its end
            hide_input_names(Path(config.hydra.runtime.output_dir).parent)


def run_job(
    composed: DictConfig,
    hydra: DictConfig,
    adjust: Callable[[Config], Config] = lambda config: config,
    finish: Callable[[], None] = lambda: None,
    records_failure: bool = True,
) -> float | None:
    """Run one job of a sweep, and return its objective.

    A failure is recorded and not raised, so that the other jobs go on. The objective of a failed
    job is infinite.

    Args:
        composed: The job's configuration.
        hydra: The job's `hydra` block.
        adjust: A function that changes the configuration before the run.
        finish: A function that is called after a successful run.
        records_failure: Whether job.json keeps the message of a failure.
    """
    from pifon.run.pipeline import run

    folder = Path(hydra.runtime.output_dir)
    varied = varied_in(hydra)
    names = {
        "group": f"{folder.parent.name} ({', '.join(varied)})" if varied else folder.parent.name,
        "run_name": job_name(varied),
    }
    try:
        write_job(folder, varied)
        config = adjust(resolve(composed))
        logger = config.logger | {k: v for k, v in names.items() if not config.logger.get(k)}
        run(config.model_copy(update={"logger": logger}), folder)
        finish()
        return objective_of(folder, config.objective)
    except Exception as error:
        message = str(error)
        if not isinstance(error, PifonError):
            traceback.print_exc()
            message = f"{type(error).__name__}: {error}"
        print(f"pifon: {job_name(varied)} failed: {message}", file=sys.stderr)
        with suppress(OSError):
            write_job(folder, varied, message if records_failure else None)
        return math.inf
