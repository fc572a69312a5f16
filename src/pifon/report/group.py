"""The pictures of a study's page."""

from io import BytesIO
from textwrap import fill
from typing import Any

import numpy as np
from cmcrameri import cm
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage

from pifon.data.maps import Maps

_HIGHEST = 2.5  # S/m: one scale for all, so that they can be compared. group.html names it
_HEIGHT = 110  # pixels


def thumbnail(maps: Maps) -> bytes:
    """Draw the conductivity in the central axial and coronal planes, as a small PNG."""
    maps = maps.in_xyz()
    volume = maps.conductivity[ndimage.find_objects(maps.mask.astype(np.uint8))[0]]
    panels = []
    for axis in [volume.shape.index(1)] if 1 in volume.shape else [2, 1]:
        plane = volume.take(volume.shape[axis] // 2, axis).T[::-1]
        width, height = np.delete(volume.shape * maps.grid.spacing, axis)
        scale = _HEIGHT / max(width, height)
        size = max(1, round(scale * width)), max(1, round(scale * height))
        picture = Image.fromarray(cm.lipari(plane / _HIGHEST, bytes=True))
        panels.append(picture.resize(size, Image.Resampling.NEAREST))
    sheet = Image.new("RGBA", (len(panels) * _HEIGHT, _HEIGHT))
    buffer = BytesIO()
    for column, panel in enumerate(panels):
        sheet.paste(panel, (column * _HEIGHT, (_HEIGHT - panel.height) // 2))
    sheet.save(buffer, "png")
    return buffer.getvalue()


def interval_figure(parts: dict[str, list[tuple[str, str, dict[str, Any]]]]) -> Figure:
    """Plot every visit's conductivity and its interval, with a panel for each tissue or region.

    `parts` holds, by the panel's title, each visit's name, status and row of values.
    """
    names = sorted({name for rows in parts.values() for name, _, _ in rows})
    size = 1.6 + 1.5 * len(parts), min(1.2 + 0.22 * len(names), 80)
    figure = Figure(size, dpi=90, layout="constrained")
    panels = figure.subplots(1, len(parts), sharey=True, squeeze=False)[0]
    for axes, (part, rows) in zip(panels, parts.items(), strict=True):
        for name, status, row in rows:
            colour = "0.2" if status == "ok" else "#d9480f"
            level = names.index(name)
            axes.plot(row["conductivity"], level, "o", color=colour, markersize=4)
            if row["conductivity_low"] is not None:
                axes.hlines(level, row["conductivity_low"], row["conductivity_high"], colour)
        axes.set_title(fill(part[:48], 16), fontsize=9, parse_math=False)
        axes.set(xlabel="σ (S/m)", xlim=(0, None))
    panels[0].set_yticks(range(len(names)), names, fontsize=8, parse_math=False)
    panels[0].set_ylim(len(names) - 0.5, -0.5)
    return figure
