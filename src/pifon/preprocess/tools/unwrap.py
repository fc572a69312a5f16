"""Phase unwrapping for masks with several parts and missing voxels."""

import numpy as np
from scipy import ndimage
from skimage.restoration import unwrap_phase

from pifon.data.voxels import nearest_index

TURN = 2 * np.pi


def wrapped(phase: np.ndarray) -> np.ndarray:
    """Wrap a phase in rad into the range from −π to π."""
    return (phase + np.pi) % TURN - np.pi


def unwrap(phase: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Add whole turns to make `phase` (rad, NaN where missing) continuous. NaN outside `mask`."""
    known = mask & np.isfinite(phase)
    # Gaps take their nearest value: NaN can hang scikit-image, and holes would cut the mask apart.
    filled = phase[nearest_index(known)]
    values = wrapped(filled).squeeze()
    masked = np.ma.masked_array(values, ~mask.squeeze()) if values.ndim > 1 else values
    unwrapped = np.ma.getdata(unwrap_phase(masked, rng=0)).reshape(phase.shape)
    _join_parts(unwrapped, mask)
    turns = np.round((unwrapped - filled) / TURN)
    return np.where(known, phase + TURN * (turns - np.median(turns[known]).round()), np.nan)


def _join_parts(unwrapped: np.ndarray, mask: np.ndarray) -> None:
    """Shift each separate part by whole turns, to meet the largest part where the two are closest.

    One turn too many in a transceive phase would reverse the sign of B1+ in that part.
    """
    parts, count = ndimage.label(mask)
    if count == 1:
        return
    largest = parts == np.bincount(parts[mask]).argmax()
    nearest = nearest_index(largest)
    distance = sum((a - b) ** 2 for a, b in zip(nearest, np.indices(mask.shape), strict=True))
    closest = ndimage.minimum_position(distance, parts, range(1, count + 1))
    jumps = (unwrapped[nearest] - unwrapped)[tuple(np.transpose(closest))]
    unwrapped += TURN * np.round(np.append(0, jumps) / TURN)[parts]
