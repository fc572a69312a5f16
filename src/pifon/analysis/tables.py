"""The value of each tissue and region, as every table and page reports it.

That value is the median of the nearly pure voxels. The MR-EPT guideline's statistics of all the
voxels are given beside it under their own names (doi 10.1002/jmri.70230).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import ndimage

from pifon.data.maps import Maps
from pifon.preprocess.anatomy import segmentations
from pifon.preprocess.tools.noise import NORMAL_95

PROPERTIES = "conductivity", "permittivity"
SIDES = [f"{name}{end}" for name in ("ratio", "difference") for end in ("", "_low", "_high")]
_FEWEST_PURE = 10  # voxels
COLUMNS = {
    "kind": "Whether the row is a tissue (a label, or the whole mask) or a region.",
    "voxels": "The number of the scan's voxels in it.",
    "conductivity": "In S/m, the median of its nearly pure voxels. n/a means not determined.",
    "conductivity_low": "The lower end of that median's 95 % interval.",
    "conductivity_high": "The upper end of that interval.",
    "conductivity_mean": "The mean of all its voxels, with those at its border.",
    "conductivity_sd": "The scatter of all its voxels, which is not an uncertainty.",
    "conductivity_median": "The median of all its voxels.",
    "conductivity_iqr": "The interquartile range of all its voxels.",
    "permittivity": "The relative permittivity, with the same columns as the conductivity.",
    "other_side": "In S/m, the conductivity of the same tissue at the region's mirror image.",
    "other_side_region": "The number of another region in which the other side lies, if it does.",
    "ratio": "The region's conductivity divided by that of the other side, with a 95 % interval.",
    "difference": "The region's conductivity minus that of the other side, in S/m.",
}


@dataclass(frozen=True, eq=False)
class Part:
    """A tissue or a region of a result. The tissue whose number is None is the whole mask."""

    maps: Maps
    kind: Literal["tissue", "region"]
    number: int | None
    name: str
    numbers: tuple[int, ...] = ()  # the numbers in `maps.regions` that make up an outline

    @property
    def is_parcel(self) -> bool:
        """Whether the part is a parcel of the atlas, as opposed to a tissue or an outline."""
        return self.kind == "region" and not self.numbers

    @property
    def key(self) -> str:
        """The part's key in `Maps.errors` and in the report, such as "tissue-2"."""
        return f"{self.kind}-{'all' if self.number is None else self.number}"

    @cached_property
    def voxels(self) -> np.ndarray:
        """The flat indices of the part's voxels inside the mask."""
        maps, numbers = self.maps, self.numbers or [self.number]
        image = (
            maps.labels if self.kind == "tissue" else maps.atlas if self.is_parcel else maps.regions
        )
        if self.number is None:
            return np.flatnonzero(maps.mask)
        if image is None:
            return np.zeros(0, int)
        found = np.concatenate([np.flatnonzero(image == number) for number in numbers])
        return found[maps.mask.flat[found]]

    @property
    def where(self) -> np.ndarray:
        """The part's voxels as a boolean array."""
        where = np.zeros(self.maps.mask.shape, bool)
        where.flat[self.voxels] = True
        return where

    @property
    def centre(self) -> np.ndarray:
        """The indices of the part's voxel that lies closest to its centroid."""
        voxels = np.column_stack(np.unravel_index(self.voxels, self.maps.mask.shape))
        return voxels[np.sum((voxels - voxels.mean(0)) ** 2, 1).argmin()]

    @cached_property
    def fitted(self) -> dict[str, Any]:
        """The row that the method stored for the part, or an empty dictionary."""
        if self.kind == "tissue":
            return next((row for row in self.maps.tissues if row["label"] == self.number), {})
        return next((row for row in self.maps.region_values if row["region"] == self.number), {})

    def value(self, name: str = "conductivity") -> tuple[float, float | None]:
        """Return the part's value of a property, and the standard deviation of it if known."""
        if name in self.fitted:
            return self.fitted[name], self.fitted.get(f"{name}_std")
        return value_in(self.maps, self.where if self.number is None else pure(self.where), name)


def value_in(
    maps: Maps, where: np.ndarray, name: str = "conductivity"
) -> tuple[float, float | None]:
    """Return the median of a property within the mask `where`, and its standard deviation.

    The standard deviation is the mean of the voxels' own, or None if the maps have none. It does
    not shrink with the number of voxels, because the errors of neighbouring voxels are correlated.
    """
    values, sds = getattr(maps, name), getattr(maps, f"{name}_sd")
    if not (where := where & np.isfinite(values)).any():
        return np.nan, None
    return float(np.median(values[where])), None if sds is None else float(sds[where].mean())


def pure(where: np.ndarray) -> np.ndarray:
    """Remove the outermost layer of voxels from a mask, unless too few voxels would remain."""
    inner = np.zeros_like(where)
    for box in ndimage.find_objects(where.view(np.uint8)):
        around = tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in box)
        inner[around] = ndimage.binary_erosion(where[around], border_value=1)
    return inner if inner.sum() >= _FEWEST_PURE else where


def parts_of(maps: Maps) -> list[Part]:
    """List the whole mask, and then each label and each region that has a voxel in the body."""
    labels = [] if maps.labels is None else np.unique(maps.labels[maps.mask]).tolist()
    names = {0: "unlabelled"} | segmentations.names_of(labels) | dict(maps.legend.labels)
    parts = [Part(maps, "tissue", None, "whole mask")]
    parts += [Part(maps, "tissue", n, names.get(n) or f"label {n}") for n in labels]
    parts += [
        Part(maps, "region", n, region.name or f"region {n}", region.parts)
        for n, region in maps.all_regions().items()
    ]
    return [part for part in parts if len(part.voxels) or part.fitted]


def statistics(values: np.ndarray) -> dict[str, float | None]:
    """Compute the guideline's mean, standard deviation (n − 1), median and Hazen's IQR."""
    values = values[np.isfinite(values)].astype(float)
    if not len(values):
        return dict.fromkeys(("mean", "sd", "median", "iqr"))
    lower, median, upper = np.percentile(values, [25, 50, 75], method="hazen").tolist()
    sd = float(values.std(ddof=1)) if len(values) > 1 else None
    return {"mean": float(values.mean()), "sd": sd, "median": median, "iqr": upper - lower}


def row_of(part: Part) -> dict[str, Any]:
    """Build a part's row of tissues.tsv. `COLUMNS` explains it, and unknown values are None."""
    row: dict[str, Any] = {"label": None, "region": None, "kind": part.kind, "name": part.name}
    row |= {"label" if part.kind == "tissue" else "region": part.number, "voxels": len(part.voxels)}
    for name in PROPERTIES:
        array = getattr(part.maps, name)
        value, sd = (np.nan, None) if array is None else part.value(name)
        reach = np.nan if sd is None else NORMAL_95 * sd
        interval = {"": value, "_low": np.maximum(value - reach, 0), "_high": value + reach}
        is_known = part.fitted.get(f"{name}_determined", True)
        row |= {name + end: float(each) if is_known else None for end, each in interval.items()}
        own = np.zeros(0) if array is None or not is_known else array.flat[part.voxels]
        row |= {f"{name}_{key}": each for key, each in statistics(own).items()}
    row |= {key: part.fitted.get(key) for key in ("other_side", *SIDES)}
    outlined = part.fitted.get("other_side_region", 0)
    row["other_side_region"] = int(outlined) if outlined and np.isfinite(outlined) else None
    return {key: None if each != each else each for key, each in row.items()}  # only NaN != NaN
