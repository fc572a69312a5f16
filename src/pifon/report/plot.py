"""Figures for a paper: planes of a map over the anatomy, with text and outlines as vectors."""

from io import BytesIO
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from cmcrameri import cm
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from nibabel.affines import apply_affine
from pydantic import BeforeValidator, Field
from scipy import ndimage

from pifon.analysis.tables import Part, parts_of
from pifon.data.errors import InputError, listed
from pifon.data.grid import Grid
from pifon.data.maps import Maps
from pifon.data.options import Options
from pifon.io.atomic import write_atomically
from pifon.report.quantities import Quantity, undetermined_labels

_NORMALS = {"axial": 2, "coronal": 1, "sagittal": 0}
_STYLES = {
    "conductivity": ("Conductivity σ (S/m)", cm.lipari),
    "conductivity_sd": ("Standard deviation of σ (S/m)", cm.lajolla),
    "permittivity": ("Relative permittivity εr", cm.navia),
    "permittivity_sd": ("Standard deviation of εr", cm.lajolla),
    "departure": ("Departure from the anatomy (SD)", cm.vik),
}
_OUTLINES = "#00e5ff", "#76ff03", "#ff4fd8", "#ffea00", "#ffffff", "#ff6d00", "#82b1ff", "#00bfa5"
_WIDTH, _COLUMNS = 7.0, 4  # inches, as two columns of a journal; the most panels side by side
_FORMATS = ".pdf", ".svg", ".png"


class Choices(Options):
    """What a figure shows. Places are in mm, in the frame of the scan's affine."""

    quantity: Literal[
        "conductivity", "conductivity_sd", "permittivity", "permittivity_sd", "departure"
    ] = "conductivity"
    region: Annotated[str, BeforeValidator(str)] | None = None  # its name or its number
    at: tuple[float, float, float] | None = None
    slices: list[float] | None = Field(default=None, min_length=1, max_length=48)
    plane: Literal["axial", "coronal", "sagittal"] = "axial"
    window: tuple[float, float] | None = None
    opacity: float = Field(default=1.0, ge=0, le=1)  # below 1, the colours are no longer the bar's
    outlines: bool = True


class Shown(NamedTuple):
    """A volume with axes x, y, z, and how to colour it."""

    values: np.ndarray
    label: str
    colours: Any
    window: tuple[float, float]


def ends_of(grid: Grid) -> list[str]:
    """Give the letters at the two ends of x, y and z. Only a header tells left from right."""
    return ["LR", "PA", "IS"] if grid.nifti and grid.nifti.code else []


def map_figure(maps: Maps, choices: Choices) -> Figure:
    """Draw one of a result's maps."""
    upright = maps.in_xyz()
    values, (label, colours) = getattr(upright, choices.quantity), _STYLES[choices.quantity]
    if values is None:
        present = [name for name in _STYLES if getattr(maps, name) is not None]
        raise InputError(f"This result has no {choices.quantity}. It has: {listed(present)}.")
    if choices.quantity == "permittivity" and upright.labels is not None:
        blanked = undetermined_labels(maps)
        values = np.where(np.isin(upright.labels, blanked), np.nan, values)
        label += "; blank where not determined" * bool(blanked)
    low, high = Quantity(label, colours, getattr(upright, choices.quantity)).limits()
    window = (
        (-5.0, 5.0)
        if choices.quantity == "departure"
        else (low * ("perm" in choices.quantity), high)
    )
    shown = Shown(values, label, colours, choices.window or window)
    return volume_figure(shown, upright, choices, ends_of(maps.grid))


def volume_figure(shown: Shown, maps: Maps, choices: Choices, ends: list[str]) -> Figure:
    """Draw the chosen planes of any volume that lies on `maps`, whose axes are x, y, z."""
    if not shown.window[0] < shown.window[1]:
        raise InputError("The window must run from a lower value to a higher one.")
    regions = [part for part in parts_of(maps) if part.kind == "region"]
    chosen = _region(regions, choices.region)
    drawn = [part for part in regions if part is chosen or not part.is_parcel] * choices.outlines
    cuts = _cuts(maps, choices, chosen)
    shows = maps.mask if maps.anatomy is None else maps.mask | np.isfinite(maps.anatomy)
    (box,) = ndimage.find_objects(shows.astype(np.uint8))
    sides = np.array([side.stop - side.start for side in box]) * maps.grid.spacing
    sizes = np.array([np.delete(sides, axis) for axis, _ in cuts])
    columns = min(len(cuts), _COLUMNS)
    rows = -(-len(cuts) // columns)
    width = _WIDTH if columns > 1 else _WIDTH / 2
    height = rows * (width * sizes[:, 1].max() / sizes[:columns, 0].sum() + 0.25) + 0.75
    figure = Figure((width, min(height, 12)), dpi=150, layout="constrained")
    panels = figure.subplots(
        rows, columns, squeeze=False, width_ratios=[*sizes[:columns, 0]]
    ).ravel()
    seen: dict[int, Line2D] = {}
    for axes, (axis, cut) in zip(panels, cuts, strict=False):
        _draw_plane(axes, shown, maps, box, axis, cut, choices.opacity)
        _mark_ends(axes, ends, axis)
        for number, part in enumerate(drawn):
            colour = _OUTLINES[number % len(_OUTLINES)]
            if len(edges := _edges(part.where.take(cut, axis))):
                axes.add_collection(LineCollection(list(edges), colors=colour, linewidths=0.8))
                seen[number] = Line2D([], [], color=colour, label=part.name[:40])
    for axes in panels[len(cuts) :]:
        axes.remove()
    scale = ScalarMappable(Normalize(*shown.window), shown.colours)
    shape: dict[str, Any] = {"location": "bottom", "shrink": 0.6, "aspect": 35, "pad": 0.03}
    figure.colorbar(scale, ax=list(panels[: len(cuts)]), label=shown.label, **shape)
    if 0 < len(seen) <= len(_OUTLINES):
        figure.set_figheight(figure.get_figheight() + 0.3)
        handles = [seen[number] for number in sorted(seen)]
        style = {"ncols": min(columns + 1, 4), "fontsize": 8, "facecolor": "0.2", "labelcolor": "w"}
        legend = figure.legend(
            handles,
            [" " + str(h.get_label()) for h in handles],
            loc="outside upper center",
            **style,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def _region(regions: list[Part], wanted: str | None) -> Part | None:
    if wanted is None:
        return None
    named = [part for part in regions if part.name.casefold() == wanted.casefold()]
    for part in named + [part for part in regions if str(part.number) == wanted]:
        if len(part.voxels):
            return part
    names = listed((part.name for part in regions), 30) or "none"
    raise InputError(f"This result has no region {wanted}. It has: {names}.")


def _cuts(maps: Maps, choices: Choices, region: Part | None) -> list[tuple[int, int]]:
    """Give each panel's normal axis, and its slice along that."""
    if sum(each is not None for each in (choices.region, choices.at, choices.slices)) > 1:
        raise InputError("Choose the planes by only one of region, at and slices.")
    grid = maps.grid
    centre = region.centre if region else np.median(np.argwhere(maps.mask), 0)

    def inside(axis: int, index: float) -> tuple[int, int]:
        if round(index) not in np.nonzero(maps.mask)[axis]:
            places = 1e3 * apply_affine(grid.affine, np.argwhere(maps.mask))[:, axis]
            raise InputError(
                f"That place lies outside the body, which reaches from {places.min():.0f} to "
                f"{places.max():.0f} mm along {'xyz'[axis]}."
            )
        return axis, round(index)

    if choices.slices is not None:
        axis = _NORMALS[choices.plane]
        steps = (
            np.divide(choices.slices, 1e3) - apply_affine(grid.affine, centre)[axis]
        ) / grid.affine[axis, axis]
        return [inside(axis, centre[axis] + step) for step in steps]
    if choices.at is not None:
        centre = apply_affine(np.linalg.inv(grid.affine), np.divide(choices.at, 1e3))
    flat = [axis for axis in _NORMALS.values() if grid.shape[axis] == 1]
    if choices.at is None:
        return [(axis, int(centre[axis])) for axis in flat or _NORMALS.values()]
    return [inside(axis, centre[axis]) for axis in flat or _NORMALS.values()]


def _draw_plane(
    axes: Axes,
    shown: Shown,
    maps: Maps,
    box: tuple[slice, ...],
    axis: int,
    cut: int,
    opacity: float,
) -> None:
    """Draw the map over the anatomy, in units of voxels."""
    across, up = (other for other in range(3) if other != axis)
    spacing = maps.grid.spacing
    style: dict[str, Any] = {"origin": "lower", "interpolation": "none"}
    style["aspect"] = spacing[up] / spacing[across]
    if maps.anatomy is not None:
        brightest = np.nanpercentile(maps.anatomy[maps.mask], 99)
        axes.imshow(maps.anatomy.take(cut, axis).T, "gray", vmin=0, vmax=brightest, **style)
        style["alpha"] = opacity
    low, high = shown.window
    axes.imshow(shown.values.take(cut, axis).T, shown.colours, vmin=low, vmax=high, **style)
    centre = np.median(np.argwhere(maps.mask), 0)
    centre[axis] = cut
    place = 1e3 * apply_affine(maps.grid.affine, centre)[axis]
    axes.set_title(f"{'xyz'[axis]} = {place:.0f} mm".replace("-", "−"), fontsize=9, pad=3)
    xlim, ylim = ((box[each].start - 0.5, box[each].stop - 0.5) for each in (across, up))
    axes.set(xlim=xlim, ylim=ylim, xticks=[], yticks=[], facecolor="black")


def _mark_ends(axes: Axes, ends: list[str], axis: int) -> None:
    across = min({0, 1} - {axis})
    letters = ends[across] if ends else (f"−{'xy'[across]}", f"+{'xy'[across]}")
    for letter, x, side in zip(letters, (0.02, 0.98), ("left", "right"), strict=True):
        axes.text(
            x, 0.98, letter, color="w", ha=side, va="top", fontsize=9, transform=axes.transAxes
        )


def _edges(inside: np.ndarray) -> np.ndarray:
    """Give the sides of the voxels at a shape's border, as segments (count, 2 ends, 2 axes)."""
    padded, segments = np.pad(inside, 1), []
    for axis, along in enumerate(np.eye(2)[::-1] / 2):
        middles = np.argwhere(np.diff(padded, axis=axis)) - 1 + np.eye(2)[axis] / 2
        segments.append(np.stack([middles - along, middles + along], 1))
    return np.concatenate(segments)


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PDF, SVG or PNG file, by its suffix. Text stays text that an editor can change."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path} must end in one of: {', '.join(_FORMATS)}.")
    buffer = BytesIO()
    with rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
        figure.savefig(buffer, format=path.suffix.lower()[1:], dpi=300)
    write_atomically(path, buffer.getvalue())
