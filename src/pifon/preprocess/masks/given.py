"""Placing a mask that the user gave, and warning of a mask that does not fit the scan."""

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
_MISPLACED = 0.02  # of a mask: a misplaced mask has this much more in dark voxels
_MUCH_AIR = 0.07  # of a mask


def with_mask_in_place(scan: Body, mask: Image, motion: np.ndarray) -> Body:
    """Move the user's mask by the anatomical image's (4, 4) `motion`, if it belongs to that image.

    A mask on the phase's voxels stays, and a mask on any other grid moves. Either choice is
    reversed if it would leave clearly more of the mask in the dark parts of the magnitude image.
    """
    if scan.image is None or np.array_equal(motion, np.eye(4)):
        return scan
    moved = on_grid(mask._replace(affine=motion @ mask.affine), scan.grid, order=0) > 0
    dark = ~signal_mask(scan.image)
    gain = dark[scan.mask].mean() - dark[moved].mean() if moved.any() else -1
    if gain > _MISPLACED * (1 if is_reordering(mapping_onto(mask, scan.grid)) else -1):
        return replace(scan, mask=moved).noting("the mask is moved with the anatomical image")
    return scan


def with_air_warning(scan: Body) -> Body:
    """Warn if much of the mask lies in the air around the body."""
    if scan.image is None:
        return scan
    air = ~hull_of(all_signal(own_image(scan).values)).reshape(scan.mask.shape)
    if (share := air[scan.mask].mean()) < _MUCH_AIR:
        return scan
    return scan.warning(
        Remark(
            "mask",
            f"{share:.0%} of the mask lies in the air around the body, where the map means "
            "nothing. If the mask was drawn on another image, give that image as --reference.",
        )
    )


def with_omissions_reported(scan: Body, is_given: bool) -> Body:
    """Report the labels, regions and voxels with signal that the mask leaves out.

    A region outside the mask always gives a warning. The rest gives only a note if the user gave
    the mask (`is_given`) or the body has a scalp. A scalp also marks the body as a brain in the
    protocol.
    """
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
