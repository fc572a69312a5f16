"""The brain in an image of a head, by deepbet (Fisch et al. 2024)."""

import warnings
from importlib.util import find_spec

import numpy as np
from scipy import ndimage

from pifon.data.grid import Grid
from pifon.data.image import Image
from pifon.data.voxels import hull_of

_SMALLEST_HEAD = 0.1  # m along each axis
_FEWEST_VOXELS = 24  # along each axis
_VOLUMES = 0.5e-3, 5e-3  # m³ of a brain, perhaps with the face and the neck
_SKULL, _SCALP = 0.006, 0.02  # m from the brain, within which they lie
_DARK = 0.6  # of the brain's median: the skull's lower quartile is below this
_BRIGHT = 0.4  # of the brain's median: the scalp's upper decile is above this
_ONE_PIECE = 0.7  # the least share of a head in its largest part. A rack of tubes has less


def is_installed() -> bool:
    """Tell whether the optional package deepbet is installed."""
    return find_spec("deepbet") is not None


def has_scalp(image: Image, body: np.ndarray) -> bool:
    """Tell whether a skull and a scalp surround the mask `body`, which is on the image's grid.

    The image may be only a slab of the head.
    """
    # What lies in the body's hull is a tube in a bath, and no scalp.
    outside = ~hull_of(body)
    distances = ndimage.distance_transform_edt(outside, image.spacing)
    skull, scalp = (image.values[outside & (distances <= reach)] for reach in (_SKULL, _SCALP))
    median = np.median(image.values[body])
    parts = np.bincount(ndimage.label(body)[0][body])
    return bool(
        len(skull) > 0
        and parts.max() > _ONE_PIECE * parts.sum()
        and np.nanquantile(skull, 0.25) < _DARK * median
        and np.nanquantile(scalp, 0.9) > _BRIGHT * median
    )


def may_be_head(image: Image, body: np.ndarray) -> bool:
    """Tell whether the mask `body` has the size of a whole brain, and a scalp around it."""
    sides = np.array(body.shape) * image.spacing
    if min(body.shape) < _FEWEST_VOXELS or sides.min() < _SMALLEST_HEAD:
        return False
    return _VOLUMES[0] < body.sum() * image.spacing.prod() < _VOLUMES[1] and has_scalp(image, body)


def brain_in(image: Image) -> Image | None:
    """Find the share of each voxel that is brain, or give None if the network finds no brain."""
    from deepbet import BrainExtraction  # an extra: the caller says so if it is missing

    grid = Grid(image.values.shape, image.affine)
    upright = np.ascontiguousarray(grid.to_xyz(image.values), np.float32)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of PyTorch, about how the library loads its weights
        network = BrainExtraction(no_gpu=True)
        try:
            found = network.postprocess(network.run_model(upright) > 0.5)
        except (AssertionError, ValueError):  # its ways to say that there is no foreground
            return None
    return Image(grid.from_xyz(found).astype(np.float32), image.affine)
