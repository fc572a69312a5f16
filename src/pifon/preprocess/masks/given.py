"""Where a mask belongs, and what is told of one that does not fit the scan."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from pifon.data.errors import listed
from pifon.data.grid import is_reordering
from pifon.data.image import Image
from pifon.data.measurement import Body
from pifon.data.remarks import Remark
from pifon.data.voxels import hull_of
from pifon.io.geometry import mapping_onto
from pifon.preprocess.anatomy.companions import on_grid
from pifon.preprocess.masks import brain
from pifon.preprocess.masks.found import all_signal, own_image, signal_mask

_SPECK = 30  # voxels
_PLAINLY = 0.02  # of a mask: so much more of it lies in the dark if it is in the wrong place
_MUCH_AIR = 0.07  # of a mask


def with_mask_in_place(scan: Body, mask: Image, motion: np.ndarray) -> Body:
    """Moved with the reference unless it has the phase's voxels, or as the image plainly shows."""
    if scan.image is None or np.array_equal(motion, np.eye(4)):
        return scan
    moved = on_grid(mask._replace(affine=motion @ mask.affine), scan.grid, order=0) > 0
    dark = ~signal_mask(scan.image)
    gain = dark[scan.mask].mean() - dark[moved].mean() if moved.any() else -1
    if gain > _PLAINLY * (1 if is_reordering(mapping_onto(mask, scan.grid)) else -1):
        return replace(scan, mask=moved).noting("the mask is moved with the reference")
    return scan


def told_of_air(scan: Body) -> Body:
    if scan.image is None:
        return scan
    air = ~hull_of(all_signal(own_image(scan).values)).reshape(scan.mask.shape)
    if (share := air[scan.mask].mean()) < _MUCH_AIR:
        return scan
    return scan.warning(
        Remark(
            "mask",
            f"{share:.0%} of the mask lies in the air around the body, where the map means "
            "nothing. If it was drawn on another image, give that one as --reference.",
        )
    )


def told_what_is_left_out(scan: Body, is_given: bool) -> Body:
    """It is worth a warning, unless the user's mask or a head's scalp explains it."""
    lost = []
    for name, numbers in (("label", scan.labels), ("region", scan.regions)):
        if numbers is not None:
            names, which = np.unique(numbers[numbers != 0], return_inverse=True)
            outside = np.bincount(which, 0.5 - scan.mask[numbers != 0]) > _SPECK / 2
            if outside.any() and name == "region":
                text = (
                    f"Most of region {listed(names[outside])} lies outside the body, and only the "
                    "rest is measured. Check that it was drawn on this subject's images."
                )
                scan = scan.warning(Remark("geometry", text))
            elif outside.any():
                lost.append(f"most of {name} {listed(names[outside])}")
    is_head = False
    if scan.image is not None:
        own = own_image(scan)
        mask = scan.mask.reshape(own.values.shape)
        if is_head := brain.has_scalp(own, mask):
            scan = replace(scan, protocol={**scan.protocol, "body": "brain"})
        apart = ~ndimage.binary_dilation(mask, iterations=2)
        if not is_head and (count := np.sum(apart & all_signal(own.values))) > _SPECK:
            lost.append(f"{count:,} voxels that give signal")
    if not lost:
        return scan
    text = f"mask leaves out {', and '.join(lost)}"
    if is_given or is_head:
        return scan.noting(f"the {text}")
    return scan.warning(Remark("mask", f"The {text}. To map them too, give a --mask."))
