"""The volumes behind the report's three linked views, as viewer.js takes them."""

import base64
import zlib
from typing import Any, NamedTuple

import numpy as np
from cmcrameri import cm
from scipy import ndimage

from pifon.data.grid import Grid
from pifon.data.maps import Maps
from pifon.data.measurement import Measurement
from pifon.report.plot import ends_of
from pifon.report.quantities import Quantity, anatomy, phase_residual

_DEPARTURE = 5  # standard deviations at the ends of its colour bar
_MARGIN = 6  # voxels around the body, in which the anatomy shows
_MOST_NUMBERS = 3_000_000  # in all layers. Each takes up to 3.5 bytes of the page
_DROPPED_BITS = 11  # of a float32's 23, which leaves four digits


class Layer(NamedTuple):
    title: str
    unit: str
    values: np.ndarray
    colours: Any
    window: tuple[float, float]
    spread: str | None = None  # the layer that holds its uncertainty


def _layers(scan: Measurement, maps: Maps, shown: dict[str, Quantity]) -> dict[str, Layer]:
    """List the maps that the viewer can show, by name."""
    layers = {}
    for name, title, unit in (("conductivity", "σ", "S/m"), ("permittivity", "εr", "")):
        if quantity := shown.get(name):
            style = (quantity.colours, quantity.limits())
            spread = f"{name}_sd"
            known = spread if spread in shown else None
            layers[name] = Layer(title, unit, quantity.estimate, *style, known)
            if quantity.other is not None:
                layers[f"{name}_truth"] = Layer(f"True {title}", unit, quantity.other, *style)
                error = quantity.estimate - quantity.other
                layers[f"{name}_error"] = _signed(f"Error of {title}", unit, error)
        if sd := shown.get(f"{name}_sd"):
            window = 0, sd.limits()[1]
            layers[f"{name}_sd"] = Layer(
                f"Uncertainty of {title}", unit, sd.estimate, sd.colours, window
            )
    if maps.departure is not None:
        window = -_DEPARTURE, _DEPARTURE
        layers["departure"] = Layer(
            "Departure from the anatomy", "SD", maps.departure, cm.vik, window
        )
    if (residual := phase_residual(scan, maps)) is not None:
        layers["residual"] = _signed("Residual of the phase", "rad", residual)
    if maps.weight is not None:
        layers["weight"] = Layer("Weight", "", maps.weight, cm.grayC, (0, 1))
    return layers


def _signed(title: str, unit: str, values: np.ndarray) -> Layer:
    reach = np.nanpercentile(np.abs(values), 99) or 1.0
    return Layer(title, unit, values, cm.vik, (-reach, reach))


def viewer_data(
    scan: Measurement, maps: Maps, shown: dict[str, Quantity], stored: Grid
) -> dict[str, Any]:
    """Pack the volumes for viewer.js. They must have the axes x, y, z.

    `stored` is the grid of result.h5, whose voxel indices the viewer shows.
    """
    layers = _layers(scan, maps, shown)
    backgrounds = [
        Layer(title, "", image, cm.grayC, (0, np.nanpercentile(image[maps.mask], 99) or 1))
        for title, image in anatomy(scan).items()
    ]
    numbers = (len(layers) + 2 * len(backgrounds)) * maps.mask.sum()
    stride = int(np.ceil((numbers / _MOST_NUMBERS) ** (1 / len(maps.grid.active))))
    body = ndimage.find_objects(maps.mask.astype(np.uint8))[0]
    margin = _MARGIN * stride if backgrounds else 0
    box = tuple(slice(max(0, side.start - margin), side.stop + margin, stride) for side in body)
    to_whole = np.diag([stride] * 3 + [1])
    to_whole[:3, 3] = [side.start for side in box]
    to_stored = np.linalg.solve(stored.affine, maps.grid.affine @ to_whole).round()

    def packed(layer: Layer) -> dict[str, Any]:
        colours = layer.colours(np.linspace(0, 1, 256), bytes=True)[:, :3]
        return layer._asdict() | {
            "values": _compressed(layer.values[box]),
            "colours": colours.ravel().tolist(),
            "window": [float(f"{limit:.3g}") for limit in layer.window],
        }

    inside = np.argwhere(maps.mask[box])
    return {
        "shape": maps.mask[box].shape,
        "spacing": maps.grid.spacing.tolist(),
        "start": np.median(inside, 0).astype(int).tolist() if len(inside) else [0, 0, 0],
        "stride": stride,
        "toStored": to_stored[: len(stored.shape)].astype(int).tolist(),
        "corner": [side.start for side in box],
        "toMillimetres": (1e3 * maps.grid.affine @ to_whole)[:3].tolist(),
        "ends": ends_of(stored),
        "numbered": {
            name: {"values": _packed(array[box].astype("<i4", order="C"))}
            for name, array in maps.arrays().items()
            if name in ("labels", "regions", "atlas")
        },
        "regions": {
            number: {
                "image": "regions" if each.parts else "atlas",
                "numbers": each.parts or [number],
            }
            for number, each in maps.all_regions().items()
        },
        "layers": [{"name": name} | packed(layer) for name, layer in layers.items()],
        "backgrounds": [packed(layer) for layer in backgrounds],
    }


def _compressed(values: np.ndarray) -> str:
    """Encode values as little-endian float32, rounded so that they deflate well."""
    bits = np.where(np.isfinite(values), values, np.nan).astype("<f4", order="C").view("<u4")
    rounded = (bits + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS << _DROPPED_BITS
    return _packed(rounded)


def _packed(array: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(array.tobytes(), 1)).decode()
