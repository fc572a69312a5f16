"""Reading the images that go with a phase, and laying them on its grid."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pifon.data.errors import InputError, listed
from pifon.data.image import Image
from pifon.data.remarks import Remark
from pifon.data.voxels import finite_or_zero
from pifon.io.alike import of_another_patient
from pifon.io.geometry import find_grid, index_map, is_placed_by_scanner, placed
from pifon.io.images import read_image, read_images
from pifon.io.options import ScanOptions
from pifon.io.volume import Volume, is_whole
from pifon.preprocess.anatomy.companions import on_grid

_FEW = 20  # of the scan's voxels: a smaller label may well fall between them
_APART = 0.5  # of the scan's voxel: an sform and a qform that lie closer than this agree
_SHRUNK = 0.8  # of a mask's or the labels' volume: less than this left is worth a warning


class Placer:
    """A reader that places images in the phase's frame, and collects notes and warnings on them."""

    def __init__(self, main: Volume, options: ScanOptions) -> None:
        self.main, self.notes = main, list[str]()
        self.resampled: dict[str, None] = {}  # the addresses of images on other grids, in order
        self._native = [main]  # the images so far that lie in no template's space
        sides = [] if options.voxel_size is None else np.ravel(options.voxel_size).tolist()
        self.grid, self.warnings = find_grid(main, sides, options.axes and options.axes.lower())

    def fractions(self, addresses: list[str]) -> Image | None:
        """Read tissue probability maps, and stack them along a fourth axis as labels 1, 2, ..."""
        volumes = [volume for address in addresses for volume in read_images(address)]
        if not volumes:
            return None
        if any(index_map(volume, volumes[0]) is not None for volume in volumes):
            raise InputError("The files of --fractions must share one grid.")
        largest = {volume.address: np.nanmax(volume.as_real()) for volume in volumes}
        for volume in volumes if min(largest.values()) < 1.01 else ():
            if 1.5 < largest[volume.address] < 50 and is_whole(np.nan_to_num(volume.array)):
                raise InputError(
                    f"{volume.address} is a segmentation. Leave it out of --fractions."
                )
        images = [self.placed(volume, volume.as_real()) for volume in volumes]
        values = np.nan_to_num(np.stack([image.values for image in images], -1, dtype=np.float32))
        whole = next((w for w in (1, 100, 255) if values.max() < 1.01 * w), None)
        if whole is None or values.min() < -0.01 * whole or values.sum(-1).max() > 1.1 * whole:
            raise InputError(
                "The files of --fractions must hold probabilities, which add up to at most 1 in "
                "each voxel. Give a segmentation as --labels."
            )
        return Image(values.clip(0) / whole, images[0].affine)

    def given(self, address: str | None, convert: Callable[[Volume], np.ndarray]) -> Image | None:
        """Read the image at `address`, convert its values and place it. No address gives None."""
        volume = read_image(address, "magnitude image") if address else None
        return self.placed(volume, convert(volume)) if volume else None

    def numbered(
        self, address: str | None, convert: Callable[[Volume], np.ndarray]
    ) -> Image | None:
        """Read and place a mask, labels or regions, and warn if much of them is lost on the way."""
        if not address:
            return None
        volume = read_image(address)
        values = convert(volume)
        frame = volume.geometry and volume.geometry.frame
        if (kept := np.count_nonzero(values)) < _SHRUNK * _fuzzy_size(volume.as_real()):
            self.warnings.append(
                Remark(
                    "mask",
                    f"{address} is not binary. Only its {kept:,} voxels above half the largest "
                    "value are kept, of many more that are not zero.",
                )
            )
        is_bare = frame and np.array_equal(frame.affine, np.eye(4))
        if is_bare and values.shape == self.grid.shape and index_map(volume, self.main) is not None:
            self.warnings.append(
                Remark(
                    "mask",
                    f"{address} has the identity as its affine, and the phase's shape. It is laid "
                    "on the phase voxel by voxel.",
                )
            )
            volume = replace(volume, geometry=None)
        image = self.placed(volume, values)
        moved = np.nan_to_num(on_grid(image, self.grid, order=0))
        voxels_in_one = self.grid.spacing.prod() / image.spacing.prod()
        share = voxels_in_one * np.count_nonzero(moved) / (kept or 1)
        if kept and share < _SHRUNK:
            self.warnings.append(
                Remark(
                    "mask",
                    f"Only {share:.0%} of {volume.address} lies within the scan. Unless the scan "
                    "covers only a slab of it, the affines of the two files do not agree.",
                )
            )
        elif len(lost := _lost(values, moved, _FEW * voxels_in_one)):
            self.warnings.append(
                Remark(
                    "labels-lost",
                    f"Label {listed(lost)} of {volume.address} fills no voxel of the scan, so it "
                    "gets no value. Unless the scan is a slab that misses it, check the position "
                    "of the labels.",
                )
            )
        return image

    def placed(self, volume: Volume, values: np.ndarray) -> Image:
        """Give `values` the position of `volume` in the phase's frame, and check that position."""
        if of_another_patient(volume, self.main):
            self.warnings.append(
                Remark(
                    "other-patient",
                    f"{volume.address} has another PatientID than the phase. Another person's "
                    "anatomy would spoil the map, so check that all files show the same person.",
                )
            )
        image = placed(volume, values, self.main, self.grid)
        self.warnings += self._position_warnings(volume)
        if index_map(volume, self.main) is not None:
            extent = image._replace(values=np.ones_like(image.values, np.uint8))
            if np.isnan(on_grid(extent, self.grid, order=0)).all():
                raise InputError(
                    f"{volume.address} does not overlap {self.main.address} in space. Check that "
                    "both come from the same visit, and keep the scanner's coordinates."
                )
            self.resampled[volume.address] = None
        return image

    def _position_warnings(self, volume: Volume) -> list[Remark]:
        """Warn if an image lies in a template's space, or if its sform and qform disagree."""
        own, main = volume.geometry, self.main.geometry
        if not (own and main) or own.forms == main.forms:
            return []
        # Some tools give every image a template's code. So an image with that code is accepted
        # if it has the same voxels as an image in the subject's own space.
        is_foreign = own.is_of_a_template and not main.is_of_a_template
        if not is_foreign or is_placed_by_scanner(volume, self.main):
            self._native.append(volume)
        elif all(index_map(volume, each) is not None for each in self._native):
            text = (
                f"The header of {volume.address} says that it lies in a template's space, such as "
                "MNI, and the scan does not. It is then misplaced. Transform it to the subject's "
                "own space."
            )
            return [Remark("geometry", text)]
        if (apart := own.forms_apart(volume.array.shape)) < _APART * self.grid.spacing.min():
            return []
        is_qform = is_placed_by_scanner(volume, self.main) and own.scanner != own.forms[0]
        text = (
            f"The sform and the qform of {volume.address} disagree by up to {1e3 * apart:.0f} mm, "
            f"and the {'qform' if is_qform else 'sform'} is used. Check its outline in the report."
        )
        return [Remark("geometry", text)]


def _lost(values: np.ndarray, moved: np.ndarray, fewest: float) -> np.ndarray:
    """List the labels that have at least `fewest` voxels in `values`, but none in `moved`."""
    names, counts = np.unique(values[values != 0], return_counts=True)
    return np.setdiff1d(names[counts >= fewest], moved)


def _fuzzy_size(values: np.ndarray) -> int:
    """Count the voxels above a tenth of the maximum, as the size of a mask that is not binary."""
    values = finite_or_zero(values)
    return int(np.sum(values > values.max() / 10))
