"""The change between two results of one person."""

from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from pifon.analysis.tables import Part, parts_of, pure, value_in
from pifon.data.errors import InputError
from pifon.data.image import Image
from pifon.data.maps import Maps
from pifon.data.remarks import Remark
from pifon.io.geometry import resample
from pifon.preprocess.anatomy.registration import register
from pifon.preprocess.tools.noise import NORMAL_95

_UNSHARED = 0.35  # the fraction of the model's error that differs between scans with one protocol
_NOTICEABLE = 0.25  # in voxels: a smaller motion is ignored
_THINNEST = 8  # slices: fewer do not determine a rotation
_ALIKE = 0.6  # the least correlation between two maps of one head
_STRUCTURED = 0.2  # of the mean σ: a map that varies less shows no anatomy
_SAME_SETTING = 0.02  # relative
_SETTINGS = {
    "frequency": "frequency in MHz",
    "manufacturer": "manufacturer",
    "sequence": "sequence",
    "dimensions": "acquisition",
    "echo_times": "echo times in ms",
    "repetition_time": "repetition time in ms",
    "phase_cycles": "number of phase cycles",
    "voxel_size": "voxel size in mm",
    "inputs": "input images",
    "variant": "variant",
    "version": "version of pifon",
}
COLUMNS = {
    "kind": "Whether the row is a tissue or a region.",
    "before": "In S/m, the value in the first result: the median of the nearly pure voxels.",
    "after": "In S/m, the value in the second result.",
    "change": "In S/m, the second value minus the first.",
    "low": "The lower end of the change's 95 % interval.",
    "high": "The upper end of that interval.",
    "outlined_in": (
        "Which results have this tissue or region. If only one result has it, the other result's "
        "map is read at the same place."
    ),
}


class Change(NamedTuple):
    """The change of conductivity between two results. The arrays lie on the grid of `before`."""

    before: Maps
    after: np.ndarray  # S/m
    rows: list[dict[str, Any]]  # as `COLUMNS` describes them
    placement: str  # a sentence on how the two results were aligned
    warnings: list[str]

    @property
    def difference(self) -> np.ndarray:
        """The second conductivity map minus the first, in S/m."""
        return self.after - self.before.conductivity


def change_between(before: Maps, after: Maps) -> Change:
    """Register the second result to the first if necessary, and compare each tissue and region."""
    mapping, placement, warnings = _placed(before, after)
    moved = resample(after.conductivity, mapping, before.grid.shape, order=1)
    both = np.isfinite(moved + before.conductivity)
    if not both.any():
        raise InputError("The two results do not overlap, and could not be registered.")
    first, second = before.conductivity[both], moved[both]
    if first.std() > _STRUCTURED * first.mean() and np.corrcoef(first, second)[0, 1] < _ALIKE:
        text = (
            "The two maps show different anatomy. Check that both show the same person, and that "
            "the page shows them aligned."
        )
        warnings.append(Remark("registration", text))
    if differences := differences_between(before.protocol, after.protocol):
        text = (
            f"The two results differ in their {'; '.join(differences)}. This can be mistaken for "
            "a change in the tissue, so the intervals assume that the two results share none of "
            "their errors."
        )
        warnings.append(Remark("protocols-differ", text))
    unshared = 1.0 if warnings else _UNSHARED
    rows = [_row(*pair, (before, after), mapping, unshared) for pair in _pairs(before, after)]
    for whose, maps in (("first", before), ("second", after)):
        warnings += [f"The {whose} result has this warning. {text}" for text in maps.warnings]
    return Change(before, moved, [row for row in rows if row], placement, warnings)


def differences_between(one: Any, other: Any) -> list[str]:
    """List the settings that two protocols both have, with different values."""

    def agree(first: Any, second: Any) -> bool:
        first, second = np.atleast_1d(first), np.atleast_1d(second)
        if first.shape != second.shape or first.dtype.kind not in "fi":
            return bool(np.array_equal(first, second))
        return bool(np.allclose(first, second, rtol=_SAME_SETTING))

    def shown(value: Any) -> str:
        return ", ".join(map(str, np.atleast_1d(value).tolist())) or "none"

    return [
        f"{title} ({shown(one[key])} against {shown(other[key])})"
        for key, title in _SETTINGS.items()
        if key in one and key in other and not agree(one[key], other[key])
    ]


def _placed(before: Maps, after: Maps) -> tuple[np.ndarray, str, list[str]]:
    """Align the second result with the first, by their headers or by a rigid registration.

    Returns:
        The (4, 4) matrix that takes the first grid's indices to those of the second, a sentence
        that says how the results were aligned, and warnings.
    """
    by_headers = np.linalg.solve(after.grid.affine, before.grid.affine)
    kept = "The two results are compared where their headers put them"
    if min(*before.grid.volume_shape, *after.grid.volume_shape) < _THINNEST:
        return by_headers, f"{kept}, since they have too few slices to register.", []
    if find_spec("SimpleITK") is None:
        text = f'{kept}, since SimpleITK is missing. Install it with pip install ".[register]".'
        return by_headers, text, [Remark("registration", text)]

    images = [maps.anatomy for maps in (before, after) if maps.anatomy is not None]
    images = images if len(images) == 2 else [before.conductivity, after.conductivity]
    fixed, moving = (
        Image(np.nan_to_num(image), maps.grid.affine)
        for image, maps in zip(images, (before, after), strict=True)
    )
    points = [apply_affine(each.grid.affine, np.argwhere(each.mask)) for each in (before, after)]
    # Between visits the table may stand anywhere, so the search starts with the centres together.
    shift = from_matvec(np.eye(3), points[0].mean(0) - points[1].mean(0))
    found = register(moving._replace(affine=shift @ moving.affine), fixed, before.mask)
    motion = found.motion @ shift
    distance = np.sqrt(np.mean(np.sum((apply_affine(motion, points[1]) - points[1]) ** 2, 1)))
    mapping = np.linalg.solve(motion @ after.grid.affine, before.grid.affine)

    def mismatch(candidate: np.ndarray) -> float:
        moved = resample(after.conductivity, candidate, before.grid.shape, order=1)
        return float(np.mean(np.abs(np.nan_to_num(moved) - np.nan_to_num(before.conductivity))))

    if distance < _NOTICEABLE * before.grid.spacing.min() or mismatch(by_headers) <= mismatch(
        mapping
    ):
        return by_headers, f"{kept}, since a registration does not improve on that.", []
    placement = f"The second result was moved by {1e3 * distance:.1f} mm and {found.degrees:.1f}°."
    return mapping, placement, []


def _pairs(before: Maps, after: Maps) -> list[tuple[Part | None, Part | None]]:
    """Match the tissues and regions of two results by name. A part with no match gets None.

    If each result has a single region, the two are matched whatever their names, since a region's
    name may come from its file.
    """
    first, second = parts_of(before), parts_of(after)
    pairs: list[tuple[Part | None, Part | None]] = []
    is_lone = all(sum(part.kind == "region" for part in each) == 1 for each in (first, second))
    for part in first:
        alike = [other for other in second if other.kind == part.kind]
        named = sorted(
            (
                other
                for other in alike
                if other.name == part.name or (is_lone and part.kind == "region")
            ),
            key=lambda other: other.number != part.number,
        )
        pairs.append((part, next(iter(named), None)))
        second = [other for other in second if other is not pairs[-1][1]]
    return pairs + [(None, other) for other in second]


def _row(
    first: Part | None,
    second: Part | None,
    maps: tuple[Maps, Maps],
    mapping: np.ndarray,
    unshared: float,
) -> dict[str, Any]:
    """Compute the change of one tissue or region, with its 95 % interval.

    Args:
        first: The part in the first result. If None, that map is read at the other part's place.
        second: The part in the second result, or None in the same way.
        maps: The first and the second result.
        mapping: The (4, 4) matrix that takes the first grid's indices to those of the second.
        unshared: The fraction of the model's error that does not cancel between the two scans.

    Returns:
        A row as `COLUMNS` describes it, in S/m. It is empty if either value is unknown.
    """
    part = first or second
    assert part is not None
    if first and second:
        (before, sd_before), (after, sd_after) = first.value(), second.value()
    else:
        other, onto = (maps[1], np.linalg.inv(mapping)) if first else (maps[0], mapping)
        there = value_in(other, resample(pure(part.where), onto, other.grid.shape, order=0) > 0)
        pair = (part.value(), there) if first else (there, part.value())
        (before, sd_before), (after, sd_after) = pair
    change = after - before
    if not np.isfinite(change):
        return {}
    row: dict[str, Any] = {"kind": part.kind, "name": part.name, "before": before, "after": after}
    row |= {"change": change, "low": None, "high": None}
    if sd_before is not None and sd_after is not None and np.isfinite(sd_before + sd_after):
        variance = 0.0
        for each, sd in ((first, sd_before), (second, sd_after)):
            if not (first and second and each and (errors := each.maps.errors.get(each.key))):
                variance += sd**2
                continue
            model = errors.local_model**2 + errors.shared_model**2
            # The model's error is about the same share of the change as it is of the value.
            share = min(unshared**2 + (change / max(before, after)) ** 2, 1)
            variance += errors.local_noise**2 + errors.shared_noise**2 + share * model
        reach = NORMAL_95 * float(np.sqrt(variance))
        row |= {"low": change - reach, "high": change + reach}
    return row | {"outlined_in": "both" if first and second else "first" if first else "second"}
