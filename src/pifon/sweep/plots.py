"""Plots of a sweep's metrics against one swept key, as mean and standard deviation over seeds."""

from collections import defaultdict
from io import BytesIO

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from pifon.sweep.records import Varied, job_name

Cell = tuple[Varied, dict[str, list[float]]]


@rc_context({"text.parse_math": False})  # a $ in a user's value is no formula
def plot_against(key: str, cells: list[Cell], titles: dict[str, str]) -> bytes:
    """Plot the metrics in `titles` against the swept `key`, and return the plot as a PNG.

    Each metric gets a panel, and each setting of the other keys gets a line.
    """
    values = list(dict.fromkeys(setting[key] for setting, _ in cells))
    numbers = _numbers(values)
    place = dict(zip(values, numbers or range(len(values)), strict=True))
    lines = defaultdict(list)
    for setting, figures in sorted(cells, key=lambda cell: place[cell[0][key]]):
        others = {name: value for name, value in setting.items() if name != key}
        lines[job_name(others)].append((place[setting[key]], figures))

    figure = Figure((4 * len(titles), 3.6), dpi=100, layout="constrained")
    panels = figure.subplots(1, len(titles), squeeze=False)[0]
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        for label, line in lines.items():
            draws = [figures.get(name, [np.nan]) for _, figures in line]
            axes.errorbar(
                [position for position, _ in line],
                [np.mean(each) for each in draws],
                [np.std(each, ddof=1) if len(each) > 1 else np.nan for each in draws],
                fmt="o-" if numbers else "o",
                capsize=3,
                label=label[-60:],
            )
        axes.set(xlabel=key, ylabel=title, ylim=(0, 1.05 * axes.get_ylim()[1]))
        if not numbers:
            axes.set_xticks(
                list(place.values()), [v[-24:] for v in values], rotation=30, ha="right"
            )
    if 1 < len(lines) <= 10:  # beyond that, the colours repeat
        panels[0].legend(fontsize="small")
    buffer = BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def _numbers(values: list[str]) -> list[float]:
    """Convert the values to numbers, or return an empty list unless all are finite numbers."""
    try:
        numbers = [float(value) for value in values]
    except ValueError:
        return []
    return numbers if np.isfinite(numbers).all() else []
