"""The DataModule: measured voxels and collocation points for each step."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from scipy import ndimage, sparse
from torch import Tensor

from pifon.data.measurement import Measurement
from pifon.methods.pinn.recipe import TUNING, Scales, Schedule, as_columns
from pifon.preprocess.b1_map import MapSamples, map_samples, with_smooth_magnitude
from pifon.preprocess.estimates import estimate
from pifon.preprocess.noise import channel_weights, voxel_weights

_FEWEST_BINS = 8  # along each axis
_LEAST_WEIGHT = 1e-3  # of a dark voxel, so that every bin has a mean


class Batch(NamedTuple):
    points: Tensor  # (measured + collocation, dim), in that order
    values: Tensor  # (measured, 2 · channels), or (measured, 1) for a phase
    weights: Tensor  # (measured, channels), with a mean of 1 over all batches
    # (measured, 2): where phase and magnitude are measured apart, the part of B1+ that each gives
    directions: Tensor | None = None


class PifonData(LightningDataModule):
    """Each batch follows from the seed and its number alone, so that a resumed run repeats it."""

    def __init__(
        self, measurement: Measurement, scales: Scales, schedule: Schedule, seed: int
    ) -> None:
        super().__init__()
        grid, measured = measurement.grid, measurement.measured
        self.schedule, self.seed = schedule, seed
        self.body = np.ascontiguousarray(scales.points(grid.positions(measurement.mask)))
        self.voxel = (grid.spacing[grid.active] / scales.length).astype(np.float32)

        samples = map_samples(measurement)
        signal = with_smooth_magnitude(measurement, samples).signal[measured]
        positions = grid.positions(measured)
        signal = signal.reshape(len(signal), -1)
        interior = ndimage.binary_erosion(measurement.mask, border_value=1)
        weights = np.where(interior, 1.0, schedule.rim_weight) * voxel_weights(measurement)
        weights = weights[measured].clip(_LEAST_WEIGHT * schedule.rim_weight)
        weights = weights[:, None] * np.isfinite(signal)
        signal = np.nan_to_num(signal)
        if measurement.has_channels:
            weights *= channel_weights(measurement)[measured]
        if schedule.binning:
            # Averaging takes noise out of each batch. A thin slab keeps its slices.
            sides = TUNING.bin_side * scales.length / np.sqrt(scales.k_squared) // grid.spacing
            sides = np.minimum(sides, np.array(grid.shape) // _FEWEST_BINS).clip(1).astype(int)
            bins = np.ravel_multi_index(tuple((np.argwhere(measured) // sides).T), grid.shape)
            positions, signal, weights = _average(bins, positions, signal, weights)
        columns = [positions, as_columns(signal), weights]
        if samples is not None:
            columns = _with_map(measurement, samples, positions, signal[:, 0], weights[:, 0])
        columns[2] = columns[2] / weights.mean()
        columns[:2] = scales.points(columns[0]), (columns[1] - scales.offset) / scales.signal
        self.columns = [np.ascontiguousarray(column, np.float32) for column in columns]
        self._orders: dict[int, np.ndarray] = {}

    def batch(self, number: int) -> Batch:
        rng = np.random.default_rng([self.seed, 0, number])
        body = self.body
        if self.schedule.collocation_batch is not None:
            body = body.take(rng.integers(len(body), size=self.schedule.collocation_batch), 0)
        if self.schedule.jitter:
            body = body + self.voxel * (rng.random(body.shape, np.float32) - 0.5)
        chosen = self._measured(number)  # `take` is several times faster than indexing
        points, *rest = (column.take(chosen, 0) for column in self.columns)
        return Batch(*map(torch.from_numpy, (np.concatenate([points, body]), *rest)))

    def _measured(self, number: int) -> np.ndarray:
        """Each voxel once before any comes again, so that the noise cancels over a pass."""
        size = self.schedule.measured_batch
        count = len(self.columns[0])
        if size is None or size >= count:
            return np.arange(count)
        sweep, first = divmod(number * size, count)
        self._orders = {
            n: self._orders[n]
            if n in self._orders
            else np.random.default_rng([self.seed, 1, n]).permutation(count)
            for n in (sweep, sweep + 1)
        }
        head = self._orders[sweep][first : first + size]
        return np.concatenate([head, self._orders[sweep + 1][: size - len(head)]])

    def train_dataloader(self) -> Iterator[Batch]:
        """Indexing directly is many times faster than a DataLoader. Each rank draws its own."""
        trainer = self.trainer
        assert trainer is not None
        for step in range(trainer.global_step, self.schedule.steps):
            yield self.batch(step * trainer.world_size + trainer.global_rank)


def _with_map(
    measurement: Measurement,
    samples: MapSamples,
    positions: np.ndarray,
    signal: np.ndarray,
    weights: np.ndarray,
) -> list[np.ndarray]:
    """The columns of a `Batch`: the phase's voxels, and then the B1+ map's on its own grid.

    The ones give B1+ across its own direction in the complex plane, and the others along it.
    """
    mask, grid = measurement.mask, measurement.grid
    phasors = samples.averaging @ np.nan_to_num(np.exp(1j * measurement.phase[mask]))
    known = np.abs(phasors) > 0
    along = np.sign(phasors[known])
    across = 1j * np.sign(signal)
    relative = (estimate(measurement).working_noise / samples.noise) ** 2
    all_weights = np.append(weights, relative * samples.weights[known])
    return [
        np.vstack([positions, (samples.averaging @ grid.positions(mask))[known]]),
        as_columns(np.append(signal, samples.values[known] * along)),
        all_weights[:, None] * len(all_weights) / len(weights),
        as_columns(np.append(across, along)),
    ]


def _average(
    bins: np.ndarray, points: np.ndarray, signal: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weighted means of the points and the signal in each bin, and the bins' weights.

    A bin's channels share one point. So its voxels count as their mean channel does, and a channel
    that is missing in any of them is missing in the bin.
    """
    bins = np.unique(bins, return_inverse=True)[1]
    shares = weights.mean(1)
    members = sparse.csr_array((np.ones(len(bins)), (bins, np.arange(len(bins)))))
    total = members @ shares[:, None]
    means = [members @ (shares[:, None] * each) / total for each in (points, signal)]
    return means[0], means[1], (members @ weights) * (members @ (weights == 0) == 0)
