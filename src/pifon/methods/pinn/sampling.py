"""The DataModule: measured voxels and collocation points for each step."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from scipy import ndimage, sparse
from torch import Tensor

from pifon.data.errors import InputError
from pifon.data.measurement import Measurement
from pifon.data.voxels import along_channels
from pifon.methods.pinn.recipe import TUNING, Schedule
from pifon.methods.pinn.scales import Scales, as_columns
from pifon.preprocess.estimates.b1_map import MapSamples, map_samples, with_smooth_magnitude
from pifon.preprocess.estimates.local_fits import FEWEST_VOXELS, estimate
from pifon.preprocess.tools.noise import channel_weights, voxel_weights

EPOCH = 50  # steps. Lightning validates, checkpoints and stops early between two epochs
_FEWEST_BINS = 8  # along each axis
_LEAST_WEIGHT = 1e-3  # of a dark voxel, so that every bin has a mean
_SCORED_RIM = 0.1  # the rim's weight in validation, whose score must not change with a setting
_VALIDATION_BATCH = 8192


class Batch(NamedTuple):
    """The measured voxels and the collocation points of one step, in the units of `Scales`."""

    points: Tensor  # (measured + collocation, dim), in that order
    values: Tensor  # (measured, 2 · channels), or (measured, 1) for a phase
    weights: Tensor  # (measured, channels), with a mean of 1 over all batches
    # (measured, 2): where phase and magnitude are measured apart, the part of B1+ that each gives
    directions: Tensor | None = None
    data_only: bool = False  # whether the residual and the variation are of no use in this step


@dataclass
class _Loader:
    """Stands in for a DataLoader, which is many times slower than indexing directly."""

    length: int
    batches: Callable[[], Iterator[Batch]]

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Batch]:
        yield from islice(self.batches(), self.length)


def split(scan: Measurement, share: float, seed: int) -> tuple[Measurement, Measurement | None]:
    """Divide the measured voxels into those to train on, and a random `share` to validate on."""
    if not share:
        return scan, None
    measured = np.random.default_rng([seed, 4]).permutation(np.flatnonzero(scan.measured))
    number = math.ceil(share * len(measured))
    if len(measured) - number < FEWEST_VOXELS:
        raise InputError(f"schedule.validation={share} leaves too few voxels to train on.")
    is_held = np.zeros(scan.mask.shape, bool)
    is_held.flat[measured[:number]] = True
    is_held = along_channels(is_held, scan.phase)
    kept, held = (replace(scan, phase=np.where(w, scan.phase, np.nan)) for w in (~is_held, is_held))
    return kept, held


class PifonData(LightningDataModule):
    """The batches for training and validation.

    Each batch follows from the seed and its number alone, so that a resumed run repeats it.
    """

    def __init__(
        self,
        measurement: Measurement,
        scales: Scales,
        schedule: Schedule,
        seed: int,
        held_out: Measurement | None = None,
    ) -> None:
        super().__init__()
        grid = measurement.grid
        self.schedule, self.seed = schedule, seed
        self.body = np.ascontiguousarray(scales.points(grid.positions(measurement.mask)))
        self.voxel = (grid.spacing[grid.active] / scales.length).astype(np.float32)
        self.columns = _training_columns(measurement, scales, schedule)
        self.held_out = [] if held_out is None else _validation_batches(held_out, scales)
        self._orders: dict[int, np.ndarray] = {}

    def batch(self, number: int) -> Batch:
        """Draw the measured voxels and the collocation points of the batch with this number."""
        rng = np.random.default_rng([self.seed, 0, number])
        body = self.body
        if self.schedule.collocation_batch is not None:
            body = body.take(rng.integers(len(body), size=self.schedule.collocation_batch), 0)
        if self.schedule.jitter:
            body = body + self.voxel * (rng.random(body.shape, np.float32) - 0.5)
        chosen = self._measured(number)  # `take` is several times faster than indexing
        points, *rest = (column.take(chosen, 0) for column in self.columns)
        columns: list[Any] = [*map(torch.from_numpy, (np.concatenate([points, body]), *rest))]
        return Batch(*columns)

    def _measured(self, number: int) -> np.ndarray:
        """Choose the indices of a batch's measured voxels.

        Every voxel is used once before any is repeated, so that the noise cancels over a pass.
        """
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

    def train_dataloader(self) -> _Loader:
        """Give one epoch's batches. Each rank draws its own."""
        trainer = self.trainer
        assert trainer is not None

        def batches() -> Iterator[Batch]:
            for number in count(trainer.global_step * trainer.accumulate_grad_batches):
                yield self.batch(number * trainer.world_size + trainer.global_rank)

        # Epochs grow if the Trainer allows too few for all the steps, or validates seldom.
        needed = max(self.schedule.steps, trainer.max_steps) * trainer.accumulate_grad_batches
        epochs = trainer.max_epochs if trainer.max_epochs and trainer.max_epochs > 0 else needed
        interval = trainer.val_check_interval if isinstance(trainer.val_check_interval, int) else 0
        return _Loader(max(min(EPOCH, needed), math.ceil(needed / epochs), interval), batches)

    def val_dataloader(self) -> list[_Loader]:
        """Give the held-out voxels, if there are any."""
        return [_Loader(len(self.held_out), self.held_out.__iter__)] if self.held_out else []


def _voxels(scan: Measurement, rim_weight: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the measured voxels' positions in m, their signal and weights (voxels, channels)."""
    measured = scan.measured
    signal = with_smooth_magnitude(scan, map_samples(scan)).signal[measured]
    signal = signal.reshape(len(signal), -1)
    interior = ndimage.binary_erosion(scan.mask, border_value=1)
    weights = np.where(interior, 1.0, rim_weight) * voxel_weights(scan)
    weights = weights[measured].clip(_LEAST_WEIGHT * rim_weight)[:, None] * np.isfinite(signal)
    if scan.has_channels:
        weights *= channel_weights(scan)[measured]
    return scan.grid.positions(measured), np.nan_to_num(signal), weights


def _scaled(columns: list[np.ndarray], scales: Scales, mean_weight: float) -> list[np.ndarray]:
    """Convert the columns of a `Batch` from the scan's units into the networks' units."""
    positions, values, weights, *directions = columns
    scaled = scales.points(positions), (values - scales.offset) / scales.signal
    columns = [*scaled, weights / mean_weight, *directions]
    return [np.ascontiguousarray(column, np.float32) for column in columns]


def _training_columns(scan: Measurement, scales: Scales, schedule: Schedule) -> list[np.ndarray]:
    """Give the fields of a `Batch` for all the measured voxels."""
    grid = scan.grid
    positions, signal, weights = _voxels(scan, schedule.rim_weight)
    if schedule.binning:
        # Averaging takes noise out of each batch. A thin slab keeps its slices.
        sides = TUNING.bin_side * scales.length / np.sqrt(scales.k_squared) // grid.spacing
        sides = np.minimum(sides, np.array(grid.shape) // _FEWEST_BINS).clip(1).astype(int)
        bins = np.ravel_multi_index(tuple((np.argwhere(scan.measured) // sides).T), grid.shape)
        positions, signal, weights = _average(bins, positions, signal, weights)
    columns = [positions, as_columns(signal), weights]
    if (samples := map_samples(scan)) is not None:
        columns = _with_map(scan, samples, positions, signal[:, 0], weights[:, 0])
    return _scaled(columns, scales, weights.mean())


def _validation_batches(held_out: Measurement, scales: Scales) -> list[Batch]:
    """Split the held-out voxels into batches, which have no collocation points."""
    positions, signal, weights = _voxels(held_out, _SCORED_RIM)
    columns = [positions, as_columns(signal), weights]
    if map_samples(held_out) is not None:  # only the phase is measured in these voxels
        columns.append(as_columns(1j * np.sign(signal)))
    scaled = _scaled(columns, scales, weights.mean())
    parts = (torch.from_numpy(column).split(_VALIDATION_BATCH) for column in scaled)
    return [Batch(*each) for each in zip(*parts, strict=True)]


def _with_map(
    measurement: Measurement,
    samples: MapSamples,
    positions: np.ndarray,
    signal: np.ndarray,
    weights: np.ndarray,
) -> list[np.ndarray]:
    """Build the columns of a `Batch` for a scan whose B1+ map lies on its own grid.

    The phase's voxels come first, and measure the part of B1+ that is perpendicular to B1+ in the
    complex plane. The B1+ map's voxels follow, and measure the parallel part.

    Args:
        measurement: The scan.
        samples: The B1+ map's own voxels.
        positions: The positions (voxels, dim) of the phase's voxels, in m.
        signal: The complex B1+ (voxels,) at those positions.
        weights: The weights (voxels,) of the phase's voxels.

    Returns:
        The positions, values, weights and directions of both sets of voxels, not yet scaled.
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
    """Compute the weighted means of the points and the signal in each bin, and the bins' weights.

    A bin's channels share one point. So each voxel is weighted by the mean of its channels'
    weights, and a channel that is missing in any voxel of a bin is missing in the whole bin.
    """
    bins = np.unique(bins, return_inverse=True)[1]
    shares = weights.mean(1)
    members = sparse.csr_array((np.ones(len(bins)), (bins, np.arange(len(bins)))))
    total = members @ shares[:, None]
    means = [members @ (shares[:, None] * each) / total for each in (points, signal)]
    return means[0], means[1], (members @ weights) * (members @ (weights == 0) == 0)
