"""From the files of several transmit channels to their complex fields."""

from dataclasses import replace

import numpy as np

from pifon.data.errors import InputError, listed
from pifon.data.remarks import Remark
from pifon.io.alike import check_alike
from pifon.io.geometry import index_map
from pifon.io.images import read_images
from pifon.io.kinds import coil_of
from pifon.io.options import ScanOptions
from pifon.io.volume import Volume
from pifon.preprocess.phase.units import find_turn, turn_of_wraps
from pifon.preprocess.reading.b1_files import check_positive
from pifon.preprocess.reading.phase_files import PhaseFiles, from_parts
from pifon.preprocess.reading.placing import Placer
from pifon.preprocess.tools.unwrap import TURN

_LEAST_PRESENT = 0.02  # of the voxels that the best channel has
_NOISE_ALONE = 0.9  # of a channel's variance
_COHERENT = 0.9  # the correlation of two voxels' channels. Noise gives about 1/√channels


def read_channels(options: ScanOptions) -> PhaseFiles:
    """Read a phase and a B1+ map for each transmit channel."""
    if options.real or options.imaginary:
        volumes = from_parts(options.real or [], options.imaginary or [])
    else:
        volumes = _stacks(options.b1 or options.phase, "phase")
    check_alike(volumes)
    if options.combine_coils or len({coil_of(volume.sidecar) for volume in volumes}) > 1:
        raise InputError("Transmit channels need their receive coils combined beforehand.")
    if len(volumes) < 2:
        raise InputError(
            f"{volumes[0].address} has one channel, and --phase-kind relative needs several: a "
            "file for each, or a fourth axis. A slice's shape is then (x, y, 1, channels)."
        )
    magnitudes = _stacks(options.b1_map, "B1+ map", "magnitude image")
    is_complex = np.iscomplexobj(volumes[0].array)
    if is_complex:
        magnitudes = magnitudes or [replace(v, array=np.abs(v.array)) for v in volumes]
        volumes = [replace(v, array=np.angle(v.array)) for v in volumes]
    elif options.b1:
        raise InputError(f"{options.b1[0]} is not complex. Use --b1-map and --phase.")
    if len(magnitudes) != len(volumes):
        raise InputError(
            f"There are {len(volumes)} channels' phases, and {len(magnitudes)} B1+ maps. Give "
            "one --b1-map for each phase, in the same order. If a channel is the reference for "
            "the others, give it a phase that is all zero."
        )
    for volume in magnitudes:
        if index_map(volume, volumes[0]) is not None:
            raise InputError(f"{volume.address} must have the grid of {volumes[0].address}.")
        check_positive(volume)
    return PhaseFiles(volumes, magnitudes, is_complex)


def _stacks(addresses: list[str] | None, *parts: str) -> list[Volume]:
    return [volume for address in addresses or () for volume in read_images(address, *parts)]


def channel_fields(files: PhaseFiles, options: ScanOptions, placer: Placer) -> np.ndarray:
    """Compute each channel's complex B1+, with the channels last and NaN for missing values."""
    phases = np.stack([volume.array for volume in files.phases], -1)
    magnitudes = np.stack([v.array.reshape(phases.shape[:-1]) for v in files.moduli], -1)
    present = (magnitudes > 0) & np.isfinite(magnitudes + phases)
    if not files.in_radians and present.any():
        stack = replace(files.phases[0], array=phases)
        wraps = turn_of_wraps(phases, present)
        # A unit cannot be tested by its conductivity before the common phase is known.
        turn = find_turn(stack, present, wraps, options, lambda _: np.nan)
        phases = phases * (TURN / turn.size)
        placer.notes.append(f"phases in {turn.unit}, {turn.how}")
        if turn.warning:
            placer.warnings.append(Remark("phase-unit", turn.warning))
    if options.conjugate:
        phases = -phases
        placer.notes.append("the phase is conjugated")
    fields = magnitudes * np.exp(1j * np.where(present, phases, 0))
    return np.where(present, fields, np.nan)


def coherent(fields: np.ndarray) -> np.ndarray:
    """Find the voxels whose channels agree with those of a neighbour along each axis.

    Two voxels agree if their channels are in the same proportions, which is rare in noise.
    """
    fields = np.nan_to_num(fields)
    units = fields / np.linalg.norm(fields, axis=-1, keepdims=True).clip(1e-300)
    agrees = np.ones(fields.shape[:-1], bool)
    for axis in np.flatnonzero(np.array(agrees.shape) > 1):
        ahead = np.abs(np.sum(units.conj() * np.roll(units, -1, axis), -1)) > _COHERENT
        agrees &= ahead | np.roll(ahead, 1, axis)
    return agrees


def weak_channel_warnings(fields: np.ndarray, mask: np.ndarray) -> list[Remark]:
    """Refuse a channel that has no values in the body, and warn of one that holds only noise."""
    sizes = np.where(mask[..., None], np.abs(fields), np.nan)
    present = np.isfinite(sizes[mask]).mean(0)
    if len(dead := np.flatnonzero(present < _LEAST_PRESENT * present.max())):
        raise InputError(
            f"Transmit channel {listed(dead + 1)} of {len(present)} is zero or NaN nearly "
            "throughout the body. Give only the channels that transmit."
        )
    # Noise differs as much between neighbours as it does across the body, and a field far less.
    steps = np.diff(sizes, axis=int(np.argmax(mask.shape))).reshape(-1, len(present))
    roughness = np.nanvar(steps, 0) / (2 * np.nanvar(sizes[mask], 0) + 1e-300)
    if not len(
        noisy := np.flatnonzero((roughness > _NOISE_ALONE) & (roughness > 2 * np.median(roughness)))
    ):
        return []
    text = f"Transmit channel {listed(noisy + 1)} of {len(present)} holds only noise. Leave it out."
    return [Remark("weak-channel", text)]
