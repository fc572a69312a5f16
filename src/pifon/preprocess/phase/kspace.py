"""Finding what part of k-space a scan acquired, and how it was filtered.

The image's own spectrum shows where the acquisition ends. A filter's window h shows in the power
spectrum of the noise,

    S(k) = h(k)² · (noise + anatomy + ringing) + leakage,

which is fitted where the image is quietest: in any air that is not blank, and in uniform tissue.
"""

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np
from scipy import fft, ndimage
from scipy.optimize import nnls

from pifon.data.kspace import BROAD, KSpace, Window

_FEWEST_VOXELS = 16  # along an axis, for it to have a spectrum
_LEAST_NOISE = 2e-4  # of the signal: an image with less shows no filter
_STEP = np.log(10)  # by which ln S falls, at the least, where the acquisition ends
_LEAST_FALL = np.log(1.5)  # by which any window lowers ln S of the noise, at the end of k-space
_REACHES = 0.4, 0.8  # of the Nyquist limit: a longer reach cannot be told from a window
_SMOOTH = 2.0  # voxels: the standard deviation of the Gaussian that parts signal from detail
_LOWEST = 0.25  # wave number, below which that Gaussian has taken the noise away too
_QUIET, _FEWEST_QUIET = 0.25, 1000  # a share of the voxels that are not blank, and a number
_BINS = 16  # along each axis
_TAPERS = 0.0, 0.3, 0.6, 1.0
_RINGING = 12  # its power rises with this power of k², toward the end of what was acquired
_WORTHWHILE = 0.015  # of the mean error of ln S, which the window of each axis must save


def find_kspace(image: np.ndarray, spacing: np.ndarray) -> KSpace:
    """Detect zero filling, partial Fourier, an elliptical shutter and a filter in an image.

    Args:
        image: The complex image, (x, y, z). It is zero or NaN where it is blank.
        spacing: The voxel's sides in m, (3,).

    Returns:
        The response in k-space. If the image shows too little, it is that of an unfiltered scan.
    """
    image = np.nan_to_num(image).astype(np.complex64)
    axes = [axis for axis, size in enumerate(image.shape) if size >= _FEWEST_VOXELS]
    smooth = ndimage.gaussian_filter(image, _SMOOTH, axes=axes)
    level = np.percentile(np.abs(smooth), 95)
    if not axes or not level:
        return KSpace()
    floor = (_LEAST_NOISE * level) ** 2
    # Across the signal's own phase, the anatomy is at its weakest. Air has no phase to follow.
    noise = (image * np.exp(-1j * np.angle(np.where(np.abs(smooth) > level / 20, smooth, 1)))).imag
    regions = image != 0, np.abs(smooth) > level / 4
    quiet = [_tapered(_quiet(noise, region, axes), 1.5, axes) for region in regions]
    noises = [_spectrum(noise, each) + floor for each in quiet if each.sum() > _FEWEST_QUIET]
    if not noises:
        return KSpace()

    power = _spectrum(image, _tapered(np.ones(image.shape), 3, axes)) + floor
    windows = [_extent(power, noises[0], axis) if axis in axes else Window() for axis in range(3)]
    found = KSpace(tuple(windows), _shutter(power, windows, axes))
    # Anatomy can pass for a window, and so can a scanner's smoothing of the air.
    tapers = [_tapers(found, *_binned(each), spacing, axes) for each in noises]
    return _with_tapers(found, np.min(tapers, 0).tolist())


def _spectrum(values: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """Compute the power spectrum of the values within the soft region `taper`."""
    return np.abs(fft.fftn(taper * values)) ** 2 / np.sum(taper**2)


def _tapered(region: np.ndarray, voxels: float, axes: list[int]) -> np.ndarray:
    """Soften a region's edge, since a sharp edge would leak power into empty parts of k-space."""
    share = ndimage.gaussian_filter(region.astype(np.float32), voxels, mode="constant", axes=axes)
    return (2 * share - 1).clip(0) ** 2


def _sides(power: np.ndarray, axis: int) -> np.ndarray:
    """Average ln S on each line from the centre outward, along and against `axis`: (2, lines)."""
    central = [np.abs(fft.fftfreq(size)) < 0.2 for size in power.shape]
    central[axis][:] = True
    profile = np.moveaxis(np.log(power[np.ix_(*central)]), axis, 0).mean((1, 2))
    lines = np.arange(len(profile) // 2 + 1)
    return np.array([profile[lines], profile[-lines]])


def _extent(power: np.ndarray, noise: np.ndarray, axis: int) -> Window:
    """Find how far the acquisition reaches along `axis`, and any partial Fourier.

    The acquisition ends where the image's spectrum `power` falls most steeply, if the spectrum of
    the `noise` ends there too.
    """
    sides = _sides(power, axis)
    of_noise = _sides(noise, axis)[0]
    either, half = sides.max(0), sides.shape[1] - 1
    span = max(2, half // 7)
    lines = np.arange(int(_REACHES[0] * half), int(_REACHES[1] * half) + 1)
    end = lines[np.argmax(either[lines - span // 2] - either[lines + 1])]
    lost = of_noise[end // 2 : end].mean() - of_noise[(end + half) // 2 :].mean()
    if min(either[end - span] - either[end + 1], lost) < 1.3 * _STEP:
        end = half
    # An image with a smooth phase has equal power at k and −k, unless one was not acquired.
    one_sided = np.flatnonzero(np.ptp(sides, axis=0)[:end] > _STEP)
    partial = (1 + (one_sided[0] - 1) / end) / 2 if len(one_sided) > span // 2 else 1.0
    return Window(reach=float(end / half), partial=float(partial))


def _shutter(power: np.ndarray, windows: list[Window], axes: list[int]) -> tuple[int, ...]:
    """Find the pair of axes in whose corners of k-space the power drops abruptly, if any."""
    waves = np.ix_(*(2 * fft.fftfreq(size) for size in power.shape))
    k = [np.abs(each) / window.reach for each, window in zip(waves, windows, strict=True)]
    steps: dict[tuple[int, ...], float] = {(): _STEP / 3}
    for a, b in combinations(axes, 2):
        logs = np.log(power).mean(3 - a - b, keepdims=True)
        for axis in (a, b):  # this takes out a window along the other axis
            logs = logs - logs.mean(axis, where=k[axis] < 0.3, keepdims=True)
        radius = np.where(np.maximum(k[a], k[b]) < 0.95, np.hypot(k[a], k[b]), np.inf)
        radius = np.where(np.minimum(k[a], k[b]) > 0.4, radius, np.inf)
        rings = [logs[np.abs(radius - at) < 0.07] for at in (0.7, 0.9, 1.1)]
        if all(map(len, rings)):  # anatomy falls as much within the ellipse as across it
            steps[a, b] = -np.diff([ring.mean() for ring in rings], 2)[0]
    return max(steps, key=steps.__getitem__)


def _quiet(noise: np.ndarray, known: np.ndarray, axes: list[int]) -> np.ndarray:
    """Select the voxels well inside `known` where the local power of `noise` is lowest."""
    power = ndimage.gaussian_filter(noise**2, _SMOOTH, axes=axes)
    known = ndimage.uniform_filter(known.astype(np.float32), 5, axes=axes) > 0.85
    return known & (power <= np.quantile(power[known], _QUIET)) if known.any() else known


def _binned(power: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Average a spectrum over bins of |kx|, |ky| and |kz|. Also give the bins' wave numbers."""
    centres = []
    for axis, size in enumerate(power.shape):
        k = np.abs(2 * fft.fftfreq(size))
        bins = np.unique((k * min(_BINS, size // 4)).astype(int), return_inverse=True)[1]
        means = np.eye(bins.max() + 1)[bins] / np.bincount(bins)
        power = np.moveaxis(np.moveaxis(power, axis, -1) @ means, -1, axis)
        centres.append(k @ means)
    return power, list(np.ix_(*centres))


def _tapers(
    found: KSpace, power: np.ndarray, k: list[np.ndarray], spacing: np.ndarray, axes: list[int]
) -> Sequence[float]:
    """Choose for each axis the taper with which the model of S fits the binned `power` best."""
    edges = [(each / w.reach) ** 2 for each, w in zip(k, found.windows, strict=True)]
    used = (sum(edges) > _LOWEST**2) & (found.response(*k) == 1)
    squares = np.array(sum((each / side) ** 2 for each, side in zip(k, spacing, strict=True)))
    ends = [*edges, sum(edges[a] for a in found.shutter)]
    ringing = np.array(sum(end**_RINGING for end in ends))
    sources = np.c_[np.ones(used.sum()), squares[used] ** -2, squares[used] ** -3, ringing[used]]

    def cost(tapers: Sequence[float]) -> float:
        """Compute the fit's mean error in ln S, plus a penalty for each axis that has a taper."""
        response = _with_tapers(found, tapers).response(*k)[used, None]
        rings = max(tapers) < BROAD
        terms = np.c_[sources[:, : 3 + rings] * response**2, sources[:, 0]] / power[used, None]
        terms /= np.linalg.norm(terms, axis=0)
        ratios = terms @ nnls(terms, np.ones(len(terms)))[0]
        return float(np.abs(np.log(ratios)).mean() + _WORTHWHILE * np.count_nonzero(tapers))

    def candidates(axis: int) -> list[float]:
        """List the tapers to try along an axis, as far as the power falls toward its end.

        Anatomy makes the power fall too, but only a window lowers the floor of the noise. Ringing
        that is the same in each slice looks like a broad window, except at the end of k-space.
        """
        planes, is_fine = np.moveaxis(power, axis, 0), k[axis].ravel() > _LOWEST
        floor = np.log(np.median(planes, (1, 2)))
        if np.median(floor[is_fine]) - floor[-2:].min() < _LEAST_FALL:
            return [0.0]
        line = np.log(planes[:, :2, :2].mean((1, 2)))
        falls = line[is_fine].max() - line[-2:].min() > _STEP
        return [taper for taper in _TAPERS if falls or taper < BROAD]

    choices = product(*(candidates(axis) if axis in axes else [0.0] for axis in range(3)))
    return min(choices, key=cost) if used.any() else [0.0] * 3


def _with_tapers(kspace: KSpace, tapers: Sequence[float]) -> KSpace:
    pairs = zip(kspace.windows, tapers, strict=True)
    return kspace._replace(windows=tuple(w._replace(taper=t) for w, t in pairs))
