"""Laying out planes of a volume."""

from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pifon.data.maps import Maps

PANEL, GAP = 2.5, 0.35  # inches
_PLANES = {2: "axial (x →, y ↑)", 1: "coronal (x →, z ↑)", 0: "sagittal (y →, z ↑)"}


class Sheet:
    """Panels at fixed places, which draw several times faster than with a layout engine."""

    def __init__(self, maps: Maps) -> None:
        self.spacing = maps.grid.spacing
        flat = [axis for axis in _PLANES if maps.grid.shape[axis] == 1]
        inside = np.nonzero(maps.mask)
        self.cuts = {axis: int(np.median(inside[axis])) for axis in flat or _PLANES}
        self.sides = np.array(maps.grid.shape) * self.spacing
        self.figure = Figure(dpi=90)

    def height(self, axis: int) -> float:
        """Give the height in inches of a plane across this axis."""
        return PANEL * np.delete(self.sides, axis)[1] / self.sides[list(self._drawn())].max()

    def _drawn(self) -> set[int]:
        return {other for axis in self.cuts for other in range(3) if other != axis}

    def axes(self, column: float, bottom: float, width: float, height: float) -> Axes:
        """Add axes in a column of panels. The lengths are in inches."""
        box = np.array([GAP + column * (PANEL + GAP), bottom, width, height])
        return self.figure.add_axes(tuple(box / np.tile(self.figure.get_size_inches(), 2)))

    def image(self, column: int, bottom: float, volume: np.ndarray, axis: int, **style: Any) -> Any:
        """Draw a volume's central plane across `axis`."""
        return self.plane(column, bottom, volume.take(self.cuts[axis], axis), axis, **style)

    def plane(self, column: int, bottom: float, values: np.ndarray, axis: int, **style: Any) -> Any:
        """Draw a plane that lies across `axis`, with its true proportions."""
        width, height = np.delete(self.sides, axis)
        axes = self.axes(column, bottom, PANEL, self.height(axis))
        axes.set_axis_off()
        style |= {"origin": "lower", "extent": (0, width, 0, height), "interpolation": "nearest"}
        return axes.imshow(values.swapaxes(0, 1), **style)

    def caption(self, axis: int) -> str:
        """Name the plane across `axis`, with its size."""
        width, height = 100 * np.delete(self.sides, axis)
        return f"{_PLANES[axis]}, {width:.3g} × {height:.3g} cm"

    def colour_bar(self, image: Any, column: int, columns: int, label: str) -> None:
        """Add a colour bar under some columns of panels."""
        axes = self.axes(column, 0.55, columns * (PANEL + GAP) - GAP, 0.12)
        bar = self.figure.colorbar(
            image, axes, orientation="horizontal", label=label, format="%.3g"
        )
        bar.ax.locator_params(nbins=4)


def png(figure: Figure) -> bytes:
    """Render a figure as PNG."""
    buffer = BytesIO()
    figure.savefig(buffer, format="png", pil_kwargs={"compress_level": 2})
    return buffer.getvalue()
