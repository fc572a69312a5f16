"""Labels, probability maps and images, each as tissue fractions on its own grid."""

from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from pifon.data.errors import InputError
from pifon.data.image import Image
from pifon.data.measurement import Measurement
from pifon.data.voxels import nearest_index
from pifon.preprocess.anatomy.classes import tissue_fractions
from pifon.preprocess.anatomy.segmentations import tissue_of
from pifon.preprocess.tools.averaging import Voxels
from pifon.preprocess.tools.bias import bias_field

Source = Literal["labels", "reference", "image", "regions", "fat"]
MOST_TISSUES = 256
_MARGIN = 0.006  # m kept around the body, since a fit may still move the guide
_UNRINGING = 0.1, 0.8, 0.1  # the smoothing kernel along each axis
_DIFFUSIONS = 4
_LEAN, _ADIPOSE = 0.04, 0.9  # the fat fractions of lean tissue and of adipose tissue
_RIM = 0.25  # a class is only a rim if less than this share of it lies below the body's surface
_EDGE = np.float32(3)  # times the lower quartile of the steps between neighbours


class Part(NamedTuple):
    """One tissue's fraction in 255ths, within the box that holds it."""

    box: tuple[slice, ...]
    shares: np.ndarray

    @classmethod
    def of(cls, fraction: np.ndarray) -> "Part":
        """Crop a tissue's fraction, which runs from 0 to 1, to its box, and store it in 255ths."""
        box = _box(fraction > 0, np.zeros(3, int))
        return cls(box, np.round(np.float32(255) * fraction[box]).astype(np.uint8))


class Guide(NamedTuple):
    """The tissue fractions from one source of anatomy, such as the labels, on the source's grid."""

    source: Source
    affine: np.ndarray
    tissues: list[Part]
    tissue_of: dict[int, int]  # by label, if it has labels
    fat: Image | None = None  # each voxel's share of fat, which is then one more tissue, the last

    @property
    def size(self) -> int:
        """The number of its tissues."""
        return len(self.tissues) + (self.fat is not None)

    def shares(self, voxels: Voxels) -> Iterator[np.ndarray]:
        """Yield each tissue's mean fraction in each of the `voxels`, one tissue after another."""
        means = voxels.averager(self.affine)
        return (means(shares, [side.start for side in box]) / 255 for box, shares in self.tissues)

    def fractions(self, voxels: Voxels) -> np.ndarray:
        """Compute the tissues' fractions as (tissues, voxels), with any fat as the last tissue.

        If the guide covers only a part of a voxel, that part stands for the whole voxel.
        """
        shares = np.array(list(self.shares(voxels)))
        shares /= shares.sum(0).clip(0.1)
        if self.fat is None:
            return shares
        fat = self.fat_in(voxels)
        return np.vstack([shares * (1 - fat), fat])

    def fat_in(self, voxels: Voxels) -> np.ndarray:
        """Give each voxel's share of fat."""
        if self.fat is None:
            return np.zeros(voxels.mask.sum(), np.float32)
        return voxels.averager(self.fat.affine)(self.fat.values)

    def painted(self, values: np.ndarray) -> np.ndarray:
        """Build an image on the guide's own grid, with each tissue set to its entry of `values`."""
        shape = np.max([[side.stop for side in box] for box, _ in self.tissues], 0)
        image = np.zeros(shape, np.float32)
        for value, (box, shares) in zip(values, self.tissues, strict=False):
            image[box] += np.float32(value / 255) * shares
        return image

    @property
    def is_movable(self) -> bool:
        return self.source not in ("image", "fat")

    def moved(self, motion: np.ndarray) -> "Guide":
        """Move the guide by a (4, 4) motion in m, unless it comes from the scan's own voxels."""
        return self if not self.is_movable else self._replace(affine=motion @ self.affine)


def guides_of(measurement: Measurement, map_: Callable[..., Iterable[Guide]] = map) -> list[Guide]:
    """Make a guide from each source of anatomy that the measurement has.

    The order is labels, anatomical image, magnitude image. Any fat joins the labels, or else comes
    first as a guide of its own. The guides are independent, so `map_` may make them in parallel.
    """
    makers = {"labels": label_guide, "reference": _reference_guide, "image": _image_guide}
    present = [make for name, make in makers.items() if getattr(measurement, name) is not None]
    guides = list(map_(lambda make: make(measurement), present))
    if (share := fat_share(measurement)) is None:
        return guides
    # Labels of organs do not show fat, so fat takes its share from each of their tissues.
    affine = measurement.grid.affine
    if measurement.labels is None:
        guides.insert(0, Guide("fat", affine, [Part.of(np.ones(share.shape))], {}))
    return [guides[0]._replace(fat=Image(share, affine)), *guides[1:]]


def fat_share(measurement: Measurement) -> np.ndarray | None:
    """Give the share of each voxel that is adipose tissue, which itself holds some water."""
    if measurement.fat_fraction is None:
        return None
    values = measurement.fat_fraction[nearest_index(np.isfinite(measurement.fat_fraction))]
    return ((values - _LEAN) / (_ADIPOSE - _LEAN)).clip(0, 1).astype(np.float32)


def _reference_guide(measurement: Measurement) -> Guide:
    return _classified("reference", *_around_body(measurement, "reference"))


def _image_guide(measurement: Measurement) -> Guide:
    assert measurement.image is not None
    image = Image(_without_ringing(measurement.image), measurement.grid.affine)
    return _classified("image", image, measurement.mask)


def label_guide(measurement: Measurement) -> Guide:
    """Make a guide from the labels. The body's unlabelled voxels are one more tissue, label 0."""
    labels, inside = _around_body(measurement, "labels")
    if labels.values.ndim == 4:
        maps = np.insert(labels.values, 0, (1 - labels.values.sum(-1)).clip(0), -1)
        present = [n for n in range(maps.shape[-1]) if maps[inside, n].any()]
        parts = [Part.of(maps[..., n]) for n in present]
        return Guide("labels", labels.affine, parts, {label: n for n, label in enumerate(present)})
    names = np.unique(labels.values[inside])
    tissues = np.unique(tissue_of(names), return_inverse=True)[1]
    if tissues.max() >= MOST_TISSUES:
        raise InputError(
            f"There are {len(names)} labels, counting any 0, and at most {MOST_TISSUES} can be "
            "fitted. Merge them into tissue classes, or give the image as --reference."
        )
    return _of_numbers("labels", labels, dict(zip(map(int, names), tissues.tolist(), strict=True)))


def region_guide(measurement: Measurement) -> Guide | None:
    """Make a guide from the outlines that reach into the body, if the scan has regions."""
    if measurement.regions is None:
        return None
    regions, inside = _around_body(measurement, "regions")
    names = np.setdiff1d(regions.values[inside], [0])
    return _of_numbers("regions", regions, {int(name): n for n, name in enumerate(names)})


def _of_numbers(source: Source, numbers: Image, tissue_of: dict[int, int]) -> Guide:
    """Make a guide from an image of whole numbers, given the tissue of each number."""
    names = np.array(sorted(tissue_of))
    nearest = np.searchsorted(names, numbers.values).clip(max=len(names) - 1)
    members = np.array([1 + tissue_of[name] for name in names.tolist()], np.int16)[nearest]
    members *= names[nearest] == numbers.values
    boxes = enumerate(ndimage.find_objects(members), 1)
    parts = [Part(box, np.uint8(255) * (members[box] == n)) for n, box in boxes]
    return Guide(source, numbers.affine, parts, tissue_of)


def _around_body(measurement: Measurement, name: str) -> tuple[Image, np.ndarray]:
    """Crop the measurement's image `name`, on its own grid, to the surroundings of the body.

    Give the cropped image, and the body's mask on the same grid.
    """
    image = measurement.original(name) or Image(getattr(measurement, name), measurement.grid.affine)
    mapping = np.linalg.solve(measurement.grid.affine, image.affine)
    inside = ndimage.affine_transform(
        measurement.mask,
        mapping,
        output_shape=image.values.shape[:3],
        order=0,
        mode="grid-constant",
    )
    box = _box(inside, np.ceil(_MARGIN / image.spacing).astype(int))
    corner = from_matvec(np.eye(3), [side.start for side in box])
    return Image(image.values[box], image.affine @ corner), inside[box]


def _box(where: np.ndarray, margins: np.ndarray) -> tuple[slice, ...]:
    """Find the bounding box of `where`, widened by `margins` voxels along each axis."""
    (box,) = ndimage.find_objects(where.astype(np.uint8))
    return tuple(slice(max(s.start - m, 0), s.stop + m) for s, m in zip(box, margins, strict=True))


def _without_ringing(image: np.ndarray) -> np.ndarray:
    """Reduce the ringing from a truncated k-space, so that the samples become the voxels' means."""
    image = np.nan_to_num(image).astype(np.float32)
    for axis in range(3):
        image = ndimage.correlate1d(image, _UNRINGING, axis)
    return image


def _classified(source: Source, image: Image, inside: np.ndarray) -> Guide:
    """Make a guide from an image, by denoising it, removing its shading and classifying it.

    The image is classified on its own grid and averaged only afterwards, since the fractions are
    not linear in the intensity.
    """
    values = image.values.astype(np.float32)
    if not np.isfinite(values).all():
        values = values[nearest_index(np.isfinite(values))]
    values = _denoised(values, inside)
    values /= bias_field(values, inside, image.spacing)
    classes = _without_rims(list(tissue_fractions(values, inside)), inside)
    return Guide(source, image.affine, [Part.of(each) for each in classes if each.any()], {})


def _without_rims(classes: list[np.ndarray], inside: np.ndarray) -> list[np.ndarray]:
    """Merge the darkest class into the next if it mostly lines the body's surface.

    There, air or a wall dims the voxels. A class of those voxels is not a tissue, and its
    conductivity could not be found from the field.
    """
    inner = ndimage.binary_erosion(inside.squeeze()).reshape(inside.shape)
    if len(classes) > 1 and classes[0][inner].sum() < _RIM * classes[0][inside].sum():
        return [classes[0] + classes[1], *classes[2:]]
    return classes


def _denoised(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Denoise an image in place by diffusion that stops at edges (Perona and Malik 1990).

    The noise within `mask` sets the size of a step that counts as an edge.
    """
    pairs = [(np.moveaxis(values, axis, 0), np.moveaxis(mask, axis, 0)) for axis in range(3)]
    steps = np.concatenate([np.diff(v, axis=0)[inside[1:]] for v, inside in pairs])
    edge = _EDGE * np.percentile(np.abs(steps), 25)
    for _ in range(_DIFFUSIONS if edge > 0 else 0):
        for view, _ in pairs:
            step = np.diff(view, axis=0)
            flow = step / (1 + (step / edge) ** 2) ** 2 / 4
            view[:-1] += flow
            view[1:] -= flow
    return values
