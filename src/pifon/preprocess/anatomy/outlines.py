"""Merging and naming the outlines of `--regions` and the parcels of `--atlas`."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from nibabel.affines import from_matvec

from pifon.data.errors import InputError
from pifon.data.grid import Grid
from pifon.data.image import Image
from pifon.data.legend import Legend, Region
from pifon.data.measurement import AnyBody, Body
from pifon.data.remarks import Remark
from pifon.io.names import fraction_names, names_beside, title_of
from pifon.preprocess.anatomy import freesurfer, segmentations
from pifon.preprocess.anatomy.companions import on_grid, with_labels

# A file of --regions is an atlas if it has more numbers, over a larger share of the body.
_MOST_OUTLINES, _MOST_COVERED = 16, 0.5


def with_outlines(scan: AnyBody, files: list[Image], has_atlas: bool) -> AnyBody:
    """Lay the images of `--regions` on the scan. With `has_atlas`, the last image is the atlas.

    The regions keep their numbers. If a file uses a number that an earlier file has taken, all of
    the later file's numbers are shifted.
    """
    atlas = len(files) - 1 if has_atlas else None
    if atlas is None:
        atlas = next((n for n, each in enumerate(files) if _is_atlas(each, scan)), None)
    regions: dict[int, Region] = {}
    outlines = []
    for file, image in enumerate(files):
        given = np.setdiff1d(image.values, [0]).astype(int).tolist()
        shift = max(regions) + 1 - min(given) if regions.keys() & given else 0
        regions |= {n + shift: Region("", (), file, n) for n in given}
        image = image._replace(values=np.where(image.values, image.values + np.int32(shift), 0))
        if file == atlas:
            scan = with_labels(scan, image, "atlas")
            scan = scan.noting(f"{len(given)} parcels of an atlas are tabulated, and not fitted")
        else:
            outlines.append(image)
    if outlines:
        merged, parts = _merged(outlines, scan.grid, first_free=max(regions, default=0) + 1)
        regions |= {n: regions[n]._replace(parts=each) for n, each in parts.items()}
        scan = with_labels(scan, merged, "regions")
    return replace(scan, legend=Legend(scan.legend.labels, regions))


def _is_atlas(image: Image, scan: Body) -> bool:
    """Tell whether an image has so many regions, over so much of the body, that it is an atlas."""
    numbers = np.nan_to_num(on_grid(image, scan.grid, order=0))[scan.mask]
    return len(np.unique(numbers)) > _MOST_OUTLINES and np.mean(numbers != 0) > _MOST_COVERED


def _merged(
    images: list[Image], grid: Grid, first_free: int
) -> tuple[Image, dict[int, tuple[int, ...]]]:
    """Merge images of outlines into one image, in which each overlap has a number of its own.

    Also give, for each region, the numbers that make it up in the merged image.
    """
    affine, shape = images[0].affine, images[0].values.shape
    if any(i.values.shape != shape or not np.allclose(i.affine, affine) for i in images):
        affine = grid.affine @ from_matvec(np.eye(3) / 2, np.full(3, -0.25))  # half of its voxels
        halves = Grid(tuple(2 * side for side in grid.volume_shape), affine)
        images = [Image(np.nan_to_num(on_grid(each, halves, 0)), affine) for each in images]
    inside = np.any([each.values != 0 for each in images], 0)
    memberships = np.stack([each.values[inside].astype(int) for each in images], 1)
    combinations, which = np.unique(memberships, axis=0, return_inverse=True)
    numbers, parts = [], dict[int, tuple[int, ...]]()
    for count, combination in enumerate(combinations.tolist()):
        members = [number for number in combination if number]
        numbers.append(members[0] if len(members) == 1 else first_free + count)
        parts |= {member: (*parts.get(member, ()), numbers[-1]) for member in members}
    values = np.zeros(inside.shape, np.int32)
    values[inside] = np.array(numbers, int)[which.ravel()]
    return Image(values, affine), parts


def with_names(scan: AnyBody, options: Mapping[str, Any]) -> AnyBody:
    """Name the labels and the regions of a scan that was read with these options."""
    labels = [] if scan.labels is None else np.unique(scan.labels).tolist()
    legend, problems = named(scan.legend, labels, options)
    warnings = (Remark("names", problem) for problem in problems)
    return replace(scan, legend=legend, warnings=(*scan.warnings, *warnings))


def named(
    legend: Legend, labels: Collection[int], options: Mapping[str, Any]
) -> tuple[Legend, list[str]]:
    """Read the names from the tables beside the files of `options`, and list any problems."""
    problems = []

    def names_of(address: str | None, numbers: Collection[int], is_outline: bool) -> dict[int, str]:
        known = segmentations.names_of(numbers)
        try:
            return known | names_beside(address, is_outline, freesurfer.is_freesurfers(numbers))
        except InputError as error:
            problems.append(f"{error} The labels keep their numbers.")
            return known

    of_labels = fraction_names(_listed(options.get("fractions")))
    of_labels = of_labels or names_of(options.get("labels"), labels, is_outline=False)
    addresses = _listed(options.get("regions")) + _listed(options.get("atlas"))
    regions = dict(legend.regions)
    for file, address in enumerate(addresses):
        own = {number: each.given for number, each in regions.items() if each.file == file}
        names = names_of(address, own.values(), is_outline=True)
        for number, given in own.items():
            default = f"{title_of(address)} {given}" if len(addresses) > 1 else ""
            name = names.get(given, title_of(address) if len(own) == 1 else default)
            regions[number] = regions[number]._replace(name=name)
    return Legend({n: of_labels[n] for n in labels if n in of_labels}, regions), problems


def _listed(addresses: str | list[str] | None) -> list[str]:
    return [addresses] if isinstance(addresses, str) else list(addresses or ())
