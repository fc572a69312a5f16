"""The report's figures, as PNG.

Each title is given its height `y`, since Matplotlib is slow to find one.
"""

import numpy as np
from cmcrameri import cm
from matplotlib.figure import Figure
from scipy import ndimage

from pifon.data.maps import Maps
from pifon.io.table import columns_of
from pifon.report.quantities import Quantity
from pifon.report.sheet import GAP, PANEL, Sheet, png

_STACK = 3, 6  # rows and columns of slices


def map_figure(quantity: Quantity, maps: Maps) -> bytes:
    """Draw a map in three planes, beside its truth and its error if those are known."""
    sheet = Sheet(maps)
    low, high = quantity.limits()
    style = {"cmap": quantity.colours, "vmin": low, "vmax": high}
    if quantity.other is None:
        columns = len(sheet.cuts)
        sheet.figure.set_size_inches(columns * (PANEL + GAP) + GAP, PANEL + 1.2)
        for column, axis in enumerate(sheet.cuts):
            bottom = 0.85 + (PANEL - sheet.height(axis)) / 2
            image = sheet.image(column, bottom, quantity.estimate, axis, **style)
            image.axes.set_title(sheet.caption(axis), y=1, fontsize=9)
        sheet.colour_bar(image, 0, columns, quantity.label)
        return png(sheet.figure)

    error, unit = quantity.difference()
    error_name = "Error" if quantity.other_name == "Truth" else "Residual"
    errors = error[np.isfinite(error)]
    error_style = {"cmap": "magma", "vmin": 0, "vmax": np.percentile(errors, 99.5) or 1}
    top = 0.85 + sum(sheet.height(axis) + 0.25 for axis in sheet.cuts)
    sheet.figure.set_size_inches(4 * (PANEL + GAP) + GAP + 0.3, top + 0.3)
    bottom = top
    for axis in sheet.cuts:
        bottom -= sheet.height(axis) + 0.25
        first = sheet.image(0, bottom, quantity.other, axis, **style)
        first.axes.set_title(sheet.caption(axis), y=1, fontsize=8, pad=3, color="0.35")
        sheet.image(1, bottom, quantity.estimate, axis, **style)
        error_image = sheet.image(2, bottom, error, axis, **error_style)
    for column, title in enumerate([quantity.other_name, "Estimate", error_name]):
        x = (column + 0.5) * (PANEL + GAP) + GAP / 2
        sheet.figure.text(x, top + 0.05, title, ha="center", transform=sheet.figure.dpi_scale_trans)
    sheet.colour_bar(first, 0, 2, quantity.label)
    sheet.colour_bar(error_image, 2, 1, f"|{error_name}| ({unit})")

    histogram = sheet.axes(3.15, 0.55, PANEL - 0.1, min(top - 0.8, 1.2 * PANEL))
    histogram.stairs(*np.histogram(errors, 40), fill=True)
    histogram.set(yscale="log", xlabel=f"|{error_name}| ({unit})", ylabel="Voxels")
    histogram.minorticks_off()
    return png(sheet.figure)


def stack_figure(quantity: Quantity, maps: Maps) -> bytes:
    """Draw evenly spaced axial slices, since three planes may miss a lesion."""
    box = ndimage.find_objects(maps.mask.astype(np.uint8))[0]
    volume, (rows, columns) = quantity.estimate[box], _STACK
    levels = np.linspace(0, volume.shape[2] - 1, rows * columns + 2)[1:-1].round().astype(int)
    width, height = volume.shape[:2] * maps.grid.spacing[:2]
    figure = Figure((12, rows * 1.9 * min(height / width, 2) + 0.9), dpi=90)
    low, high = quantity.limits()
    # On white paper, the highest values would look like holes.
    style = {"cmap": quantity.colours.with_extremes(bad="black"), "vmin": min(low, 0), "vmax": high}
    style["extent"] = (0, width, 0, height)
    margins = {"left": 0.01, "right": 0.92, "bottom": 0.02, "top": 0.96, "wspace": 0.03}
    for axes, level in zip(
        figure.subplots(rows, columns, gridspec_kw=margins).flat, levels, strict=True
    ):
        image = axes.imshow(volume[..., level].T, origin="lower", interpolation="nearest", **style)
        axes.set_title(f"slice {box[2].start + level}", y=1, fontsize=8, pad=2, color="0.35")
        axes.set_axis_off()
    figure.colorbar(image, figure.add_axes((0.935, 0.25, 0.012, 0.5)), label=quantity.label)
    return png(figure)


def channel_figure(measured: np.ndarray, maps: Maps) -> bytes:
    """Draw each channel's central plane: the measurement, the fit, and their difference."""
    assert maps.b1plus is not None
    axis, cut = next(iter(Sheet(maps).cuts.items()))
    measured, fitted = measured.take(cut, axis), maps.b1plus.take(cut, axis)
    residual = np.abs(measured - fitted)
    peak = np.nanpercentile(np.abs(maps.b1plus), 99.5)
    rows = {
        "Measured |B1+|": (np.abs(measured), cm.batlow, 0, peak),
        "Fitted |B1+|": (np.abs(fitted), cm.batlow, 0, peak),
        "Fitted phase (rad)": (np.angle(fitted), cm.romaO, -np.pi, np.pi),
        "|Residual|": (residual, "magma", 0, np.percentile(np.nan_to_num(residual), 99.5) or 1),
    }
    count = fitted.shape[-1]
    (width, height) = np.delete(maps.grid.shape * maps.grid.spacing, axis)
    figure = Figure((12, len(rows) * (min(10 / count * height / width, 2.5) + 0.45)), dpi=90)
    margins = {"left": 0.01, "right": 0.99, "bottom": 0.04, "top": 0.95, "hspace": 0.45}
    panels = figure.subplots(len(rows), gridspec_kw=margins)
    for axes, (title, (planes, colours, low, high)) in zip(panels, rows.items(), strict=True):
        strip = np.hstack(list(planes.T))
        extent = (0.5, count + 0.5, 0, height / width)
        image = axes.imshow(strip, colours, vmin=low, vmax=high, origin="lower", extent=extent)
        axes.set(xticks=range(1, count + 1), yticks=[], frame_on=False)
        axes.set_title(title, y=1, fontsize=9)
        figure.colorbar(image, fraction=0.04, pad=0.01, aspect=10)
    return png(figure)


def loss_figure(history: list[dict[str, float]]) -> bytes:
    """Draw the losses against the steps."""
    figure = Figure((7, 3), dpi=90)
    axes = figure.add_axes((0.11, 0.16, 0.86, 0.8))
    # A fit that estimates its errors as it goes has one `objective` that is comparable throughout.
    names = ["objective"] if "objective" in history[0] else columns_of(history)
    for name in [name for name in names if name != "step"]:
        steps, losses = ([row[key] for row in history if name in row] for key in ("step", name))
        axes.plot(steps, losses, label=name.capitalize())
    axes.set(yscale="log", xlabel="Step", ylabel="Loss (dimensionless)")
    axes.minorticks_off()
    axes.legend(loc="upper right")
    return png(figure)


def draw(shown: dict[str, Quantity], maps: Maps) -> dict[str, bytes]:
    """Draw the figures of maps that have the axes x, y, z, and give them by name."""
    figures = {name: map_figure(quantity, maps) for name, quantity in shown.items()}
    conductivity = shown["conductivity"]
    if conductivity.other is None and maps.mask.any((0, 1)).sum() >= np.prod(_STACK):
        figures = {"stack": stack_figure(conductivity, maps)} | figures
    if maps.history:
        figures["losses"] = loss_figure(maps.history)
    return figures
