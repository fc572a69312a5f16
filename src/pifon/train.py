"""`python -m pifon.train`: experiments and sweeps, configured through Hydra."""

import sys
from pathlib import Path
from typing import cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from pifon.data.errors import InputError, PifonError, exit_with_message
from pifon.data.process import collect_seldom
from pifon.data.terminal import spell_out_unprintable
from pifon.run.config import resolve
from pifon.run.objective import objective_of
from pifon.sweep import records
from pifon.sweep.launch import is_search, launch, run_job


def _job(composed: DictConfig) -> float | None:
    """Run one configuration, and give the figure that its `objective` names."""
    from pifon.run.pipeline import run

    hydra = cast(DictConfig, HydraConfig.get())
    with exit_with_message():
        if hydra.mode == RunMode.MULTIRUN:
            if is_search(hydra) and not (composed.objective or composed.schedule.get("validation")):
                raise InputError(
                    "A search needs a figure to minimise. Add schedule.validation=0.1, or for a "
                    "phantom objective=pnae/conductivity."
                )
            return run_job(composed, hydra)
        config, folder = resolve(composed), Path(hydra.runtime.output_dir)
        run(config, folder)
        return objective_of(folder, config.objective)


def _conclude(folder: Path) -> None:
    """Summarize a sweep, and fail unless each of its jobs is finished."""
    from pifon.sweep.summary import summarize

    outcomes = summarize(folder)
    finished = [each.varied.items() for each in outcomes if each.status == "finished"]
    planned = records.read(folder / records.PLAN)["jobs"] or [each.varied for each in outcomes]
    if not all(any(job.items() <= each for each in finished) for job in planned):
        raise PifonError("Not every job has finished. The same command runs the rest.")


def main() -> None:
    """Run the experiment or the sweep that the command line describes."""
    collect_seldom()
    spell_out_unprintable()
    with exit_with_message():
        for folder in launch(_job, sys.argv[1:]):
            _conclude(folder)


if __name__ == "__main__":
    main()
