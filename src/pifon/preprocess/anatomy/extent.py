"""Whether a scan shows a head, or the body below the neck."""

import numpy as np

from pifon.data.measurement import Body

_WIDEST_HEAD = 0.26  # m across the bore, with the nose and the ears
_FATTY = 0.2  # the share of a body that is fat. A head with its scalp has less


def is_below_the_neck(body: Body) -> bool:
    """Tell whether the body is too wide or too fatty for a head. A wide phantom counts too."""
    points = np.argwhere(body.mask.reshape(body.grid.volume_shape)) @ body.grid.affine[:2, :3].T
    is_fatty = (
        body.fat_fraction is not None and np.mean(body.fat_fraction[body.mask] > 0.5) > _FATTY
    )
    return bool(is_fatty or np.ptp(points, axis=0).max() > _WIDEST_HEAD)
