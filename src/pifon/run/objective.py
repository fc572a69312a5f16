"""metrics.json, and the one number in it that a job returns to Hydra's sweepers."""

from pathlib import Path
from typing import Any

from pifon.data.errors import InputError
from pifon.io.records import read_json_record

METRICS = "metrics.json"
METRICS_VERSION = 2  # 1 lacks `logged`
_WITHOUT_TRUTH = "val/misfit"


def read_metrics(folder: Path) -> dict[str, Any]:
    """Read a run's metrics.json. A missing file gives an empty dictionary."""
    return read_json_record(folder / METRICS, METRICS_VERSION)


def figures_of(metrics: dict[str, Any]) -> dict[str, float]:
    """List a run's numbers by names such as `pnae/conductivity` and `val/misfit`."""
    figures = {
        f"{kind}/{name}": value
        for kind in ("pnae", "nrmse", "median")
        for name, value in metrics.get(kind, {}).items()
    }
    figures |= {name: metrics[name] for name in ("coverage", "seconds") if name in metrics}
    return figures | metrics.get("logged", {})


def objective_of(folder: Path, name: str | None) -> float | None:
    """Return the metric called `name` of a finished run. The default is `val/misfit`."""
    figures = figures_of(read_metrics(folder))
    if name is None:
        return figures.get(_WITHOUT_TRUTH)
    for key, value in figures.items():
        # summary.csv and W&B write the same names with other separators.
        if name in (key, key.replace("/", "_"), key.replace("/", ".")):
            return value
    hint = " It needs the networks, and schedule.validation above 0." * (name == _WITHOUT_TRUTH)
    raise InputError(
        f"The run is finished, but it has no objective={name}.{hint} It has: {', '.join(figures)}."
    )
