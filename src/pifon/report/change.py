"""The page of a change between two results."""

import numpy as np
from cmcrameri import cm
from nibabel.affines import apply_affine
from scipy import ndimage

from pifon.analysis.change import Change
from pifon.report.plot import Choices, Shown, ends_of, volume_figure
from pifon.report.quantities import Quantity
from pifon.report.sheet import png
from pifon.report.templates import render

_BLUR = 0.004  # m
_LEAST_REACH = 0.2  # S/m at the ends of the change's colour bar, so that noise looks small


def change_page(change: Change, first: str, second: str) -> str:
    """Show the table and the maps, in the planes through the largest change."""
    grid, maps = change.before.grid, change.before.in_xyz()
    difference = grid.to_xyz(change.difference)
    # The plane of the largest change, over about a centimetre, shows the most.
    blurred = ndimage.gaussian_filter(np.nan_to_num(difference), _BLUR / maps.grid.spacing)
    voxels = np.argwhere(maps.mask)
    peak = 1e3 * apply_affine(maps.grid.affine, voxels[np.abs(blurred[maps.mask]).argmax()])
    window = 0.0, Quantity("", None, maps.conductivity).limits()[1]
    reach = max(float(np.nanpercentile(np.abs(difference), 99)), _LEAST_REACH)
    volumes = {
        "The change": Shown(difference, "Change of σ (S/m)", cm.vik, (-reach, reach)),
        f"First: {first}": Shown(maps.conductivity, "σ (S/m)", cm.lipari, window),
        f"Second: {second}": Shown(grid.to_xyz(change.after), "σ (S/m)", cm.lipari, window),
    }
    figures = {
        title: png(volume_figure(shown, maps, Choices(at=tuple(peak)), ends_of(grid)))
        for title, shown in volumes.items()
    }
    return render("change.html", change=change, first=first, second=second, figures=figures)
