"""Estimates of noise, and the weight of each voxel's phase from its magnitude image."""

import numpy as np
from scipy import ndimage
from scipy.special import ndtri

from pifon.data.measurement import Measurement

# Of the median brightness. In brighter voxels, errors other than noise take over.
BRIGHTEST = 1.5
# The quantiles at which the channels' values are split into groups of similar strength.
_STRENGTHS = np.array([0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8])
_FEWEST_ERRORS = 2000
NORMAL_95 = 1.96  # standard deviations to either side


def brightness(measurement: Measurement) -> np.ndarray:
    """Divide the magnitude image by its median in the body. Without an image, give ones.

    The phase's noise is inversely proportional to this brightness.
    """
    image = measurement.image
    if image is not None and measurement.virtual_coil is not None:
        image = image * measurement.virtual_coil
    return _over_median(image, measurement)


def voxel_weights(measurement: Measurement) -> np.ndarray:
    """Compute the phase's inverse variance relative to a typical voxel's, or 0 if not measured."""
    weights = brightness(measurement) ** 2
    if measurement.phase_weight is not None:
        weights = _over_median(measurement.phase_weight, measurement)
    return measurement.measured * np.minimum(weights, np.float32(BRIGHTEST**2))


def _over_median(values: np.ndarray | None, measurement: Measurement) -> np.ndarray:
    if values is None:
        return np.ones(measurement.grid.shape, np.float32)
    values = np.nan_to_num(values).clip(0)
    return (values / np.median(values[measurement.measured & (values > 0)])).astype(np.float32)


def robust_sd(errors: np.ndarray) -> float:
    """Estimate the standard deviation of Gaussian errors from their median absolute value."""
    return float(np.median(np.abs(errors)) / ndtri(0.75))


def channel_weights(measurement: Measurement) -> np.ndarray:
    """Estimate each value's inverse variance relative to a typical value's, (x, y, z, channels).

    A B1+ map is noisier where the field is weak. So the noise is estimated from fourth differences,
    separately for each group of values of about the same strength.
    """
    signal = measurement.signal
    axis = int(np.argmax(measurement.grid.shape))
    widths = np.zeros((signal.ndim, 2), int)
    widths[axis] = 2
    errors = np.pad(np.abs(np.diff(signal, 4, axis)), widths, constant_values=np.nan)
    # Averaged, so that a voxel's own noise does not choose its weight.
    total, count = (
        ndimage.uniform_filter(each, (3, 3, 3, 1))
        for each in (np.nan_to_num(np.abs(signal)), np.isfinite(signal) * 1.0)
    )
    strength = total / count.clip(1e-3)
    known = np.isfinite(errors)
    if known.sum() < _FEWEST_ERRORS:
        return np.ones(signal.shape)
    order = np.argsort(strength[known])
    groups = np.split(order, (_STRENGTHS * len(order)).astype(int))
    levels, noises = (
        [np.median(each[group]) for group in groups] for each in (strength[known], errors[known])
    )
    # The strongest values curve too sharply for their differences to be noise.
    falling = np.minimum.accumulate(noises).clip(1e-3 * levels[-1])
    return (np.median(falling[-4:]) / np.interp(strength, levels, falling)) ** 2
