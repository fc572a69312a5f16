"""One virtual coil from a receive array (Buehrer et al. 2009; Marques et al. 2015).

A sum of the coils with one complex weight each is itself a receive field that obeys Maxwell's
equations. Weights that vary in space, as in an adaptive combination, do not give such a field. The
weights are chosen so that the sum has the same share of the best SNR throughout the body, which
rules out nulls.

Arrays of signals are complex, with the axes (echoes, x, y, z, coils).
"""

from itertools import combinations

import numpy as np
from scipy import linalg, ndimage

from pifon.data.errors import InputError
from pifon.data.measurement import Body
from pifon.data.remarks import Remark
from pifon.preprocess.tools.bias import bias_field

_SAMPLE = 20_000  # voxels, which suffice for a few dozen weights
_DARKEST = 0.3  # of the voxels, from which the noise is estimated. They are air, if there is any
_LOADING = 1e-4  # of each coil's noise variance, for coils that are not independent
_RIDGE = 0.04  # a weaker ridge gives a flatter sum with more noise
_STARTS, _ITERATIONS = 4, 100
_FEW_COILS = 6  # fewer cannot surround a head
_UNEVEN = 0.45  # see `unevenness`
_DARK, _DARK_SHARE = 0.4, 0.002  # a dip: below that share of the median in this share of the body
_SHORTEST_NULL = 6  # voxels: noise leaves shorter vortices


def whitened(signals: np.ndarray) -> np.ndarray:
    """Mix the coils so that their noise is independent and equally strong."""
    factor = linalg.cholesky(noise_covariance(signals[0]), lower=True)
    return signals @ linalg.inv(factor).T.astype(np.complex64)


def noise_covariance(image: np.ndarray) -> np.ndarray:
    """Estimate the noise's covariance (coils, coils), up to a factor, from one echo's `image`.

    Neighbouring voxels have their coils in nearly the same proportions, whatever their tissue. So
    what a voxel's two neighbours do not predict is noise, in the air and in the body alike.
    """
    lines = np.moveaxis(image, int(np.argmax(image.shape[:-1])), 0)
    has_value = np.asarray(lines.any(-1))
    along, *across = np.nonzero(has_value[:-2] & has_value[1:-1] & has_value[2:])
    if not len(along):
        raise InputError("The coils' images have too few voxels with signal to be combined.")
    some = np.random.default_rng(0).integers(len(along), size=3 * _SAMPLE)
    before, voxels, after = (lines[along[some] + n, *(a[some] for a in across)] for n in range(3))
    gains = np.quantile(np.abs(voxels), _DARKEST, 0).clip(np.abs(voxels).mean(0) / 1000)
    voxels, around = voxels / gains, (before + after) / gains
    power = np.sum(np.abs(around) ** 2, -1, keepdims=True)
    rest = voxels - around * np.sum(around.conj() * voxels, -1, keepdims=True) / (power + 1e-20)
    rest = rest[power[:, 0] <= np.quantile(power, _DARKEST)].astype(complex)
    covariance = rest.T @ rest.conj() / len(rest)
    covariance += (_LOADING * covariance.diagonal().real.mean() + 1e-12) * np.eye(len(gains))
    return np.asarray(covariance * np.outer(gains, gains))


def flat_weights(signals: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Find the coils' weights whose sum of the whitened coils is flattest over `mask`.

    This is magnitude least squares: it minimises mean (|u·w| − 1)² + ridge |w|², where u is the
    vector of a voxel's coil signals, scaled to unit length.

    Args:
        signals: The whitened complex images, (echoes, x, y, z, coils).
        mask: The body, (x, y, z).

    Returns:
        The complex weights w, (coils,), scaled to unit length.
    """
    voxels = np.argwhere(mask)[:: 1 + len(signals) * mask.sum() // _SAMPLE]
    samples = signals[:, *voxels.T].reshape(-1, signals.shape[-1])
    sizes = np.linalg.norm(samples, axis=-1)
    units = samples[sizes > 0] / sizes[sizes > 0, None]
    # A voxel with little signal says little of the coils.
    shares = np.minimum(sizes[sizes > 0] / np.median(sizes[sizes > 0]) * 2, 1) ** 2
    adjoint = units.conj().T * (shares / shares.sum())
    gram = adjoint @ units
    projection = np.linalg.solve(gram + _RIDGE * np.eye(len(gram), dtype="f4"), adjoint)
    # A null is a vortex, which no iteration undoes. So each main mode of the array is a start.
    weights = np.linalg.eigh(gram)[1][:, -_STARTS:]
    for _ in range(_ITERATIONS):
        weights = projection @ np.sign(units @ weights)
    costs = shares @ (np.abs(units @ weights) - 1) ** 2 / shares.sum()
    best = weights[:, np.argmin(costs + _RIDGE * np.sum(np.abs(weights) ** 2, 0))]
    return np.asarray(best / np.linalg.norm(best))


def unevenness(body: Body) -> float:
    """Estimate the standard deviation of the logarithm of the virtual coil's field in the body."""
    assert body.image is not None and body.virtual_coil is not None
    image, mask = (each.reshape(body.grid.volume_shape) for each in (body.image, body.mask))
    shading = bias_field(image, mask, body.grid.spacing, degree=3)[mask]
    return float(np.log(shading * body.virtual_coil[body.mask].clip(0.02)).std())


def has_null(image: np.ndarray, summed: np.ndarray, mask: np.ndarray) -> bool:
    """Tell whether the virtual coil's field vanishes along a line within the body.

    Such a null may be thinner than a voxel, but the phase turns by 2π on any loop around it.

    Args:
        image: One echo's whitened complex images, (x, y, z, coils).
        summed: Their sum, (x, y, z).
        mask: The body, (x, y, z).
    """
    power = np.vecdot(image, image).real
    is_bright = mask & (power > np.median(power[mask]) / 4)

    def steps(axis: int) -> np.ndarray:
        """Give the sum's step in phase to the next voxel, without the step that all coils share."""
        coils, own, bright = (np.moveaxis(each, axis, 0) for each in (image, summed, is_bright))
        found = np.full(own.shape, np.nan, np.float32)
        turns = own[1:] * own[:-1].conj() * np.vecdot(coils[1:], coils[:-1])
        found[:-1] = np.where(bright[1:] & bright[:-1], np.angle(turns), np.nan)
        return np.moveaxis(found, 0, axis)

    along, is_vortex = [steps(axis) for axis in range(mask.ndim)], np.zeros_like(mask)
    for i, j in combinations(range(mask.ndim), 2):
        loop = along[i] + np.roll(along[j], -1, i) - np.roll(along[i], -1, j) - along[j]
        is_vortex |= np.abs(loop) > np.pi
    lines = ndimage.label(is_vortex, np.ones([3] * mask.ndim))[0]
    return bool(np.bincount(lines[is_vortex], minlength=1).max() >= _SHORTEST_NULL)


def coil_warnings(body: Body, image: np.ndarray, summed: np.ndarray) -> list[Remark]:
    """Warn of a virtual coil that has a null in the body, is far from flat, or has few coils.

    `image` and `summed` are as for `has_null`.
    """
    assert body.virtual_coil is not None
    inside, coils = body.virtual_coil[body.mask], image.shape[-1]
    if has_null(image, summed, body.mask):
        seen = f"The sum of the {coils} coils has a null within the body"
    elif (dark := np.mean(inside < _DARK * np.median(inside))) > _DARK_SHARE:
        seen = f"The sum of the {coils} coils is nearly dark in {dark:.1%} of the body"
    elif (spread := unevenness(body)) > _UNEVEN:
        seen = f"The flattest sum of the {coils} coils still varies by {spread:.0%} over the body"
    elif coils < _FEW_COILS:
        seen = f"The sum of only {coils} receive coils cannot imitate a body coil"
    else:
        return []
    text = (
        f"{seen}. Its phase then distorts the conductivity, and the uncertainty is raised. Export "
        "all the coils of an array that surrounds the body, or tighten the mask."
    )
    return [Remark("virtual-coil", text)]
