"""Classifying an image's intensities as pure tissues and as partial volumes between them.

Only tissues that are next to each other in intensity mix. The model is that of Santago and Gage
(1993), for any number of tissues.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

_BINS, _FINE_BINS = 200, 2000  # of the histogram, and of the table of fractions
_STEPS = 8  # from one tissue to the next
_MOST_TISSUES = 6
_WORTHWHILE = 0.01  # gain of log-likelihood for each voxel, which one more tissue must bring
_ITERATIONS = 150


class Mixture(NamedTuple):
    """Gaussians of one width, at each tissue's intensity and at even steps between them."""

    means: np.ndarray  # (tissues,), rising
    weights: np.ndarray  # (steps,)
    sd: float
    likelihood: float  # the mean of its logarithm

    def log_densities(self, intensities: np.ndarray) -> np.ndarray:
        """Compute the weighted log densities up to a constant, as (intensities, steps)."""
        centres = _compositions(len(self.means)) @ self.means
        distances = (intensities[:, None] - centres) / self.sd
        return np.log(self.weights / self.sd) - distances**2 / 2


def tissue_fractions(intensities: np.ndarray, inside: np.ndarray) -> Iterator[np.ndarray]:
    """Classify an image into tissues, and yield each tissue's expected fraction in every voxel.

    Where the image has partial volumes, the fractions run linearly between the tissues'
    intensities. Where it has none, they change in steps, and so leave the noise out.

    Args:
        intensities: The image, in any unit.
        inside: A mask of the same shape. The tissues are found from its voxels.

    Yields:
        For each tissue, the darkest first, an array of the image's shape with values from 0 to 1.
    """
    low, high = np.percentile(intensities[inside], [0.1, 99.9])
    scaled = ((intensities - np.float32(low)) / np.float32((high - low) or 1)).clip(0, 1)
    counts, edges = np.histogram(scaled[inside], _BINS, (0, 1))
    levels = (edges[1:] + edges[:-1]) / 2
    shares = counts / counts.sum()

    best = _fitted(np.array([0.1, 0.9]), levels, shares)
    while len(best.means) < _MOST_TISSUES:
        ends = np.concatenate([[0], best.means, [1]])
        trials = [np.sort([*best.means, new]) for new in (ends[1:] + ends[:-1]) / 2]
        richer = max((_fitted(m, levels, shares) for m in trials), key=lambda m: m.likelihood)
        if richer.likelihood < best.likelihood + _WORTHWHILE:
            break
        best = richer
    table = softmax(best.log_densities(levels), 1) @ _compositions(len(best.means))
    steps = (scaled * (_FINE_BINS - 1)).round().astype(np.uint16)
    for shares in table.T:
        yield np.interp(np.linspace(0, 1, _FINE_BINS), levels, shares).astype(np.float32)[steps]


def _compositions(tissues: int) -> np.ndarray:
    """Give the tissues' fractions at each step of the mixture, as (steps, tissues)."""
    places = np.arange((tissues - 1) * _STEPS + 1) / _STEPS
    return (1 - np.abs(places[:, None] - np.arange(tissues))).clip(0)


def _fitted(means: np.ndarray, levels: np.ndarray, shares: np.ndarray) -> Mixture:
    """Fit the mixture to a histogram by expectation maximisation.

    The partial volumes between two tissues are spread evenly over the steps between them.

    Args:
        means: The tissues' intensities to start from, (tissues,), between 0 and 1.
        levels: The intensity at the centre of each bin, (bins,).
        shares: The share of the voxels in each bin, (bins,).
    """
    compositions = _compositions(len(means))
    steps = np.arange((len(means) - 1) * _STEPS + 1)
    kinds = 2 * (steps // _STEPS) + (steps % _STEPS > 0)  # a tissue, its mixtures, the next, ...
    sizes = np.bincount(kinds)
    mixture = Mixture(means, 1 / sizes[kinds] / len(sizes), 0.15 / len(means), -np.inf)
    for _ in range(_ITERATIONS):
        densities = np.exp(mixture.log_densities(levels)) + 1e-300
        assigned = shares[:, None] * densities / densities.sum(1, keepdims=True)
        totals = assigned.sum(0) + 1e-9
        normal = compositions.T * totals @ compositions
        means = np.sort(np.linalg.solve(normal, compositions.T @ (levels @ assigned)))
        variance = np.sum(assigned * (levels[:, None] - compositions @ means) ** 2)
        mixture = Mixture(
            means,
            (np.bincount(kinds, totals) / sizes)[kinds],
            max(np.sqrt(variance), 1 / _BINS),
            shares @ np.log(densities.sum(1)),
        )
    return mixture
