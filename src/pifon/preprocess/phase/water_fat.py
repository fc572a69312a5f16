"""Water, fat and their common phase from three or more gradient echoes (Bydder et al. 2011).

    S(TE) = (W + F · c(TE)) · exp(iφ) · exp((2πi f − R2*) TE) · exp(± i p / 2)

W and F are real, c is fat's spectrum, f is B0's offset, and p is the smooth phase that a bipolar
readout adds to every other echo. φ is the transceive phase. For any f and R2*, the best W, F and φ
follow in closed form.

Signals are complex arrays of the shape (voxels, echoes).
"""

from functools import partial
from itertools import product, starmap
from typing import NamedTuple

import numpy as np

from pifon.data.voxels import nearest_index, scatter
from pifon.physics.fat import fat_signal
from pifon.preprocess.phase.echoes import Echo, difference, inlier_weights, local_mean, smooth
from pifon.preprocess.tools.polynomials import robust_fit, smooth_basis
from pifon.preprocess.tools.unwrap import TURN, unwrap

_WIDEST = 5e-6  # of the Larmor frequency: B0 is sought within this range to either side
_COARSE = 0.003  # m: B0 is sought on voxels at least this large, then refined in every voxel
_FIRST_DECAY = 40.0  # 1/s: the R2* that is assumed while B0 is sought
_SMOOTHNESS = 0.02  # of a voxel's signal energy, for each ppm by which B0 steps between neighbours
_SHIMMED = 2e-4  # the same for each ppm of B0 itself, which only decides between equal fits
_SAMPLE = 5000  # voxels, on which the sign of fat's shift and the polarity are chosen
_POLARITIES = 0.0, -1.0, 1.0  # rad: constant p that are tried, beside an estimate of it
_STEPS = 6  # of Gauss-Newton
_SEPARABLE = 0.25  # see `are_separable`


class Separation(NamedTuple):
    """The result of separating water and fat. Its arrays run over the measured voxels."""

    at_zero: Echo  # φ and its weight
    total: np.ndarray  # W + F
    fat_fraction: np.ndarray  # F / (W + F)
    unexplained: float  # the share of the signal's energy that the model leaves, in most voxels


def are_separable(times: np.ndarray, frequency: float) -> bool:
    """Tell whether fat's signal differs enough from water's at these echo `times` in s."""
    fat = fat_signal(times, frequency)
    return len(times) > 2 and float(np.abs(fat - fat.mean()).mean()) > _SEPARABLE


def separated(
    echoes: list[Echo], where: np.ndarray, spacing: np.ndarray, frequency: float
) -> Separation:
    """Separate water and fat in each voxel, and find their common phase at time zero.

    Args:
        echoes: The echoes in the order of their times. Their weights are their squared magnitude
            images.
        where: The voxels that the echoes run over, as a mask with three axes.
        spacing: The voxels' sides in m.
        frequency: The Larmor frequency in Hz.
    """
    times = np.array([echo.time for echo in echoes])
    signals = np.transpose([np.sqrt(echo.weight) * np.exp(1j * echo.phase) for echo in echoes])
    basis = smooth_basis(np.argwhere(where).astype(float), 2)
    search = partial(_search, times=times, where=where, spacing=spacing, frequency=frequency)
    some = slice(None, None, 1 + len(signals) // _SAMPLE)

    def tried(fat: np.ndarray, polarity: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Fit a sample of the voxels. Give the cost, `fat` and the refined polarity."""
        hertz = search(_unipolar(signals, basis @ polarity), fat)[some]
        fit = _refined(signals[some], times, fat, hertz, basis[some], polarity)
        shares = np.sum(np.abs(fit.residuals) ** 2, 1) / (fit.energy + np.median(fit.energy) / 4)
        return np.mean(shares + _SHIMMED * np.abs(hertz) / frequency * 1e6), fat, fit.polarity

    # Scanners differ in the sign of their phase, and so in that of fat's shift.
    spectra = fat_signal(times, frequency), fat_signal(times, frequency).conj()
    polarities = [rad * np.eye(basis.shape[1])[0] for rad in _POLARITIES]
    polarities.append(robust_fit(basis, _first_polarity(echoes, where)))
    _, fat, polarity = min(starmap(tried, product(spectra, polarities)), key=lambda each: each[0])
    hertz = search(_unipolar(signals, basis @ polarity), fat)
    fit = _refined(signals, times, fat, hertz, basis, polarity)

    misfit = np.sum(np.abs(fit.residuals) ** 2, 1)
    weight = inlier_weights(misfit) / fit.variance
    phase = fit.phase + _aliases(fit.rates.imag, times, where)
    total = fit.amounts.sum(1)
    fraction = (fit.amounts[:, 1] / total.clip(1e-30)).clip(0, 1)
    unexplained = np.quantile(local_mean(misfit, where) / local_mean(fit.energy, where), 0.75)
    return Separation(Echo(phase, weight, 0.0), total, fraction, float(unexplained))


class _Fit(NamedTuple):
    rates: np.ndarray  # 2πi f − R2*
    polarity: np.ndarray  # the coefficients of p
    amounts: np.ndarray  # (voxels, 2): W and F
    phase: np.ndarray  # φ
    variance: np.ndarray  # of φ, in any scale
    residuals: np.ndarray
    energy: np.ndarray


def _unipolar(signals: np.ndarray, polarity: np.ndarray) -> np.ndarray:
    """Remove the bipolar readout's phase ± p / 2 from the signals. `polarity` is p in rad."""
    return np.asarray(signals * np.exp(-1j * np.outer(polarity, _signs(signals))))


def _signs(signals: np.ndarray) -> np.ndarray:
    return np.arange(signals.shape[1]) % 2 - 0.5


def _refined(
    signals: np.ndarray,
    times: np.ndarray,
    fat: np.ndarray,
    hertz: np.ndarray,
    basis: np.ndarray,
    polarity: np.ndarray,
) -> _Fit:
    """Refine each voxel's f and R2*, and the bipolar phase p, by Gauss-Newton steps.

    Args:
        signals: The complex echoes, (voxels, echoes).
        times: The echo times in s, (echoes,).
        fat: Fat's complex signal relative to water's, (echoes,).
        hertz: The f to start from, in Hz, (voxels,).
        basis: Smooth functions, (voxels, terms), such that p = `basis` · `polarity`.
        polarity: The coefficients of p to start from, in rad, (terms,).
    """
    rates, energy = 1j * TURN * hertz - _FIRST_DECAY, np.sum(np.abs(signals) ** 2, 1)
    damping = 1e-6 * np.median(energy) * np.diag([1, 1, 1, 0, 0]) + 1e-9 * np.eye(5)
    for _ in range(_STEPS):
        unipolar, decays = _unipolar(signals, basis @ polarity), np.exp(np.outer(rates, times))
        species = np.dstack([decays, decays * fat])
        amounts, phase = _amounts(unipolar, species)
        species *= np.exp(1j * phase)[:, None, None]
        model = (species @ amounts[..., None])[..., 0]

        # The derivatives by φ, f, R2*, W and F. These unknowns take up part of the residual,
        # and part of any change of p.
        scaled = model * times / times[-1]
        slopes = np.dstack([1j * model, 1j * scaled, scaled, species])
        covariance = np.linalg.inv((slopes.conj().mT @ slopes).real + damping)
        both = np.dstack([unipolar - model, 1j * _signs(signals) * model])
        taken = covariance @ (slopes.conj().mT @ both).real
        left, by_polarity = np.moveaxis(both - slopes @ taken, -1, 0)

        misfit = np.sum(np.abs(left) ** 2, 1)
        weighted = basis.T * inlier_weights(misfit)
        curvature = weighted * np.sum(np.abs(by_polarity) ** 2, 1) @ basis
        change = np.linalg.lstsq(curvature, weighted @ np.sum(by_polarity.conj() * left, 1).real)[0]
        step = (taken[..., 0] - taken[..., 1] * (basis @ change)[:, None]).clip(-0.5, 0.5)
        rates = rates + (step[:, 2] + 1j * step[:, 1]) / times[-1]
        rates, polarity = rates.real.clip(-1 / times[0], 0) + 1j * rates.imag, polarity + change
    return _Fit(rates, polarity, amounts, phase, covariance[:, 0, 0], unipolar - model, energy)


def _amounts(signals: np.ndarray, species: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the real W and F, and φ, that best fit the two `species` (voxels, echoes, 2)."""
    projected = (signals[:, None] @ species.conj())[:, 0]
    amounts = np.linalg.solve((species.conj().mT @ species).real, projected[..., None])[..., 0]
    phase = np.angle(np.sum(projected * amounts, 1)) / 2
    amounts = (amounts * np.exp(-1j * phase)[:, None]).real
    is_negative = amounts.sum(1) < 0
    return np.where(is_negative[:, None], -amounts, amounts), phase + np.pi * is_negative


def _first_polarity(echoes: list[Echo], where: np.ndarray) -> np.ndarray:
    """Estimate p from the second difference of the first three echoes, as if all were water."""
    first, second, third = echoes[:3]
    ratio = (third.time - second.time) / (second.time - first.time)
    bend = ratio * difference(second, first, where) - difference(third, second, where)
    bend = np.angle(local_mean(np.cos(bend), where) + 1j * local_mean(np.sin(bend), where))
    return smooth(unwrap(scatter(bend, where), where)[where], where, 1) / (1 + ratio)


def _search(
    signals: np.ndarray,
    fat: np.ndarray,
    times: np.ndarray,
    where: np.ndarray,
    spacing: np.ndarray,
    frequency: float,
) -> np.ndarray:
    """Find a smooth B0 offset f without swaps of water and fat.

    One voxel fits nearly as well with water and fat swapped, so its neighbours must decide. As in
    the graph cuts of Hernando et al. (2010), the misfit of every trial f is weighed against the
    steps of f, here by semi-global matching (Hirschmüller 2008).

    Args:
        signals: The complex echoes without the bipolar phase, (voxels, echoes).
        fat: Fat's complex signal relative to water's, (echoes,).
        times: The echo times in s, (echoes,).
        where: The mask of the voxels, with three axes.
        spacing: The voxels' sides in m.
        frequency: The Larmor frequency in Hz.

    Returns:
        f in Hz, (voxels,).
    """
    steps = np.ceil(_COARSE / spacing - 1e-6).astype(int)
    some = tuple(slice(None, None, step) for step in steps)
    numbers = np.nan_to_num(scatter(np.arange(len(signals), dtype=float), where)).astype(int)
    coarse, samples = where[some], signals[numbers[some][where[some]]].astype(np.complex64)
    widest, resolution = _WIDEST * frequency, 1 / (10 * np.ptp(times))
    trials = np.linspace(-widest, widest, 2 * int(widest / resolution) + 1)

    species = np.exp(-_FIRST_DECAY * times)[:, None] * np.stack([np.ones_like(fat), fat], 1)
    species = species @ np.linalg.inv(np.linalg.cholesky((species.conj().T @ species).real)).T
    turns = np.exp(-1j * TURN * np.outer(times, trials))
    one, two = (samples @ (turns * each.conj()[:, None]).astype(np.complex64) for each in species.T)
    energy = np.sum(np.abs(samples) ** 2, 1, keepdims=True)
    misfits = energy - (np.abs(one) ** 2 + np.abs(two) ** 2 + np.abs(one**2 + two**2)) / 2
    ppm = 1e6 * trials / frequency
    costs = np.zeros((*coarse.shape, len(trials)), np.float32)
    costs[coarse] = misfits / (energy + np.median(energy) / 4) + _SHIMMED * np.abs(ppm)

    best = sum(_along_lines(costs, axis, _SMOOTHNESS * ppm) for axis in range(3))
    chosen = np.argmin(best, -1)[nearest_index(coarse)]
    return np.asarray(trials[chosen[tuple((np.argwhere(where) // steps).T)]])


def _along_lines(costs: np.ndarray, axis: int, ramp: np.ndarray) -> np.ndarray:
    """Compute the least cost of a whole line along `axis`, for each trial value in each voxel.

    `costs` and the result have the shape (x, y, z, trials). A step from one trial to another
    between neighbours costs the difference of their values of `ramp`.
    """
    lines, ramp = np.moveaxis(costs, axis, 0), ramp.astype(np.float32)
    total = lines.copy()
    for order in range(len(lines)), range(len(lines))[::-1]:
        passed = np.zeros_like(lines[0])
        for n in order:
            total[n] += passed
            reached = passed + lines[n]
            from_below = np.minimum.accumulate(reached - ramp, -1) + ramp
            from_above = np.minimum.accumulate((reached + ramp)[..., ::-1], -1)[..., ::-1] - ramp
            passed = np.minimum(from_below, from_above) - reached.min(-1, keepdims=True)
    return np.moveaxis(total, 0, axis)


def _aliases(angular: np.ndarray, times: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Compute the correction of φ, in rad, for voxels whose B0 offset f is aliased.

    Evenly spaced echoes leave f open by multiples of 1 / their spacing. `angular` is 2π f in rad/s,
    and `times` are the echo times in s.
    """
    gaps = np.diff(times)
    if np.ptp(gaps) > 0.05 * gaps.mean():
        return np.zeros(len(angular))
    step = angular * gaps.mean()
    return (step - unwrap(scatter(step, where), where)[where]) * times[0] / gaps.mean()
