"""From a phase's files to one unwrapped phase in radians."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pifon.data.measurement import Body, Measurement, Slices
from pifon.data.remarks import Remark
from pifon.data.voxels import scatter
from pifon.io.kinds import family_of
from pifon.io.options import ScanOptions
from pifon.physics.medium import conductivity_of
from pifon.preprocess.estimates.local_fits import estimate
from pifon.preprocess.phase import balanced, faults
from pifon.preprocess.phase.echoes import Echo
from pifon.preprocess.phase.kspace import find_kspace
from pifon.preprocess.phase.repeats import averaged
from pifon.preprocess.phase.time_zero import at_time_zero
from pifon.preprocess.phase.units import find_turn, turn_of_wraps
from pifon.preprocess.reading.phase_files import PhaseFiles, echo_times
from pifon.preprocess.tools.noise import voxel_weights
from pifon.preprocess.tools.unwrap import TURN, unwrap

_IN_BANDS = 0.01  # of a voxel's weight
_BANDED = 0.15  # of the body: more is worth a warning
_DIMMEST = 1e-3  # of an image's median, so that every weight is positive


def with_phase(
    body: Body,
    present: np.ndarray,
    frequency: float,
    files: PhaseFiles,
    images: list[np.ndarray],
    options: ScanOptions,
) -> Measurement:
    """Convert, combine and unwrap the phases, and build the `Measurement` of the body.

    Args:
        body: The mask and the anatomy, on the phase's grid.
        present: True in the voxels that have data.
        frequency: The Larmor frequency in Hz.
        files: The phases of all echoes, cycles or repeats, in their stored unit.
        images: One magnitude image for each phase, or none at all.
        options: The user's choices.

    Returns:
        The measurement, with its phase in rad. A transceive phase is halved.
    """
    transceive = options.phase_kind == "transceive" if options.phase_kind else not options.b1
    where = body.mask & present
    factor = (-1 if options.conjugate else 1) / (2 if transceive else 1)

    def measured(body: Body, radians: np.ndarray) -> Measurement:
        """Build a measurement from a phase in rad, which is halved if it is a transceive phase."""
        phase = np.where(present, radians / (2 if transceive else 1), np.nan)
        return Measurement(**vars(body), frequency=frequency, phase=phase, transceive=transceive)

    phases, body = _in_radians(body, where, files, options, partial(measured, body))
    scan = measured(body, phases[0])
    if options.conjugate:
        scan = scan.noting("the phase is conjugated")
    if (axis := faults.alternating_axis(np.where(where, phases[0], np.nan))) is not None:
        phases = [phase + np.pi * (np.indices(where.shape)[axis] % 2) for phase in phases]
        scan = scan.warning(
            Remark(
                "alternating-slices",
                f"Every other slice along axis {axis} was turned by π, which has been undone. "
                "Check that the report's residual of the phase shows no stripes.",
            )
        )

    if images:
        image = scan.grid.to_xyz(images[0] * np.exp(1j * phases[0]))
        scan = replace(scan, kspace=find_kspace(image, scan.grid.xyz.spacing))

    phase, scan = _combined(scan, phases, images, files, options)
    phase, scan = _unwrapped(scan, phase, family_of(files.phases[0].sidecar) == "balanced")
    warnings = faults.remaining_faults(phase)
    is_2d = files.phases[0].sidecar.MRAcquisitionType.upper() == "2D"
    if (is_2d or not warnings) and (found := faults.slice_offsets(phase, 2 if is_2d else None)):
        phase = phase - np.expand_dims(found.offsets, [a for a in range(3) if a != found.axis])
        normal = scan.grid.affine[:3, found.axis] / scan.grid.spacing[found.axis]
        scan = replace(
            scan, slices=Slices(tuple(normal.tolist()), abs(factor) * max(found.spread, 1e-4))
        )
        scan = scan.noting(
            f"the slices along axis {found.axis} have offsets of {found.spread:.2g} rad"
        )
    phase = factor * phase.reshape(scan.grid.shape)
    return replace(scan, phase=phase, warnings=(*scan.warnings, *warnings))


def _combined(
    scan: Measurement,
    phases: list[np.ndarray],
    images: list[np.ndarray],
    files: PhaseFiles,
    options: ScanOptions,
) -> tuple[np.ndarray, Measurement]:
    """Combine cycles, repeats or echoes. Give one phase in rad, and the scan with its weights."""
    where = scan.measured
    if options.phase_increments is not None:
        phase, weight = balanced.from_cycles(phases, images, options.phase_increments, where)
        scan = scan.noting(f"{len(phases)} phase cycles are combined")
    elif len(phases) > 1:
        times = [time or 0.0 for time in echo_times(files.phases, options)]
        signals = [image[where] / np.median(images[0][where]) for image in images]
        weights = [s.clip(_DIMMEST) ** 2 for s in signals] or [np.ones(where.sum())] * len(phases)
        echoes = [Echo(p[where], w, t) for p, w, t in zip(phases, weights, times, strict=True)]
        is_balanced = family_of(files.phases[0].sidecar) == "balanced"
        by_time = [[echo for echo in echoes if echo.time == time] for time in sorted(set(times))]
        scan = scan.noting(_combination(times))
        if len(by_time) == 1:
            phase, weight, _ = averaged(echoes, where, is_balanced)
        else:
            (phase, weight, _), scan = at_time_zero(by_time, scan, is_balanced)
    else:
        return np.where(where, phases[0], np.nan), scan
    return scatter(phase, where), replace(scan, phase_weight=scatter(weight, where))


def _unwrapped(
    scan: Measurement, phase: np.ndarray, is_balanced: bool
) -> tuple[np.ndarray, Measurement]:
    """Unwrap the phase, and give it with three axes, together with the updated scan.

    Bands of balanced SSFP are looked for if the sidecar or the phase suggests them. Voxels near a
    band get less weight.
    """
    plain = unwrap(phase, scan.mask).reshape(scan.grid.volume_shape)
    if not is_balanced and not faults.has_bands(plain):
        return plain, scan
    phase, bands = balanced.without_bands(phase, scan.mask)
    if share := np.mean(bands[scan.mask]):
        weights = voxel_weights(scan) * np.where(bands, _IN_BANDS, 1)
        scan = replace(scan, phase_weight=weights).noting(
            f"{share:.1%} of the voxels lie near bands of balanced SSFP, and have little weight"
        )
    if share > _BANDED and not faults.remaining_faults(plain):
        scan = scan.warning(faults.BANDS)
    return phase.reshape(plain.shape), scan


def _combination(times: list[float]) -> str:
    """Write the note that says how phases with these echo `times` in s are combined."""
    if len(set(times)) == 1:
        return f"{len(times)} repeats are averaged"
    listed = ", ".join(f"{1e3 * time:.4g}" for time in sorted(set(times)))
    return f"the echoes at {listed} ms are extrapolated to TE = 0"


def _in_radians(
    body: Body,
    where: np.ndarray,
    files: PhaseFiles,
    options: ScanOptions,
    measured: Callable[[np.ndarray], Measurement],
) -> tuple[list[np.ndarray], Body]:
    """Convert the stored phases to radians, and add a note on their unit to the body.

    `measured` builds a scan from a phase in radians. It serves to test whether a unit gives a
    plausible conductivity.
    """
    stored = [volume.array.reshape(body.grid.shape) for volume in files.phases]
    if files.in_radians:
        return stored, body
    # An early echo may not wrap where a later one does.
    wraps = [turn_of_wraps(phase, where) for phase in stored]
    phases, said = [], set()
    for volume, phase, own in zip(files.phases, stored, wraps, strict=True):
        wrap = own or next(filter(None, wraps), None)
        implied = partial(_implied_conductivity, measured, phase)
        turn = find_turn(replace(volume, array=phase), where, wrap, options, implied)
        phases.append(phase * (TURN / turn.size))
        if turn not in said:
            said.add(turn)
            low, high = np.percentile(phase[where], [0, 100])
            body = body.noting(
                f"the phase runs from {low:.4g} to {high:.4g} in {turn.unit}, {turn.how}"
            )
            body = body.warning(Remark("phase-unit", turn.warning)) if turn.warning else body
    return phases, body


def _implied_conductivity(
    measured: Callable[[np.ndarray], Measurement], stored: np.ndarray, turn: float
) -> float:
    """Estimate the typical conductivity in S/m, if `turn` is the stored value of 2π."""
    trial = measured(stored * TURN / turn)
    return conductivity_of(estimate(trial.in_xyz()).eps_c, trial.frequency)
