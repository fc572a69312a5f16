"""Reading a phase from files of any form, and checking it against the files' sidecars."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pifon.data.errors import InputError
from pifon.data.remarks import Remark
from pifon.io.alike import check_alike
from pifon.io.images import is_folder, read_acquisition, read_image, read_images
from pifon.io.kinds import family_of, holds_b0, kind_of
from pifon.io.options import ScanOptions
from pifon.io.volume import Volume, is_whole, read_stack, with_stack_times
from pifon.preprocess.phase import faults

_BACKGROUND_SHARE = 0.02  # of the array, which a constant filling of the air takes at least


class PhaseFiles(NamedTuple):
    """One volume for each echo or repeat, as stored, with NaN for the background."""

    phases: list[Volume]
    moduli: list[Volume]  # the magnitude images that came with the phases, or a field's |B1+|
    in_radians: bool  # whether the unit is certain, as it is for the angle of a complex number


def check_forms(options: ScanOptions) -> None:
    """Raise an error unless the options give the field in exactly one of the accepted forms."""
    given = bool(options.b1) + bool(options.phase) + bool(options.real or options.imaginary)
    if given != 1 or (options.b1 and options.b1_map):
        raise InputError(
            "Give --b1, or --phase, or --real with --imaginary: exactly one of these three. A B1+ "
            "map (--b1-map) may be added to the last two, but not to --b1."
        )


def read_phases(options: ScanOptions) -> PhaseFiles:
    """Read the phases, and any magnitudes that come with them, from real or complex files."""
    magnitudes: list[Volume] = []
    if options.b1:
        if len(options.b1) > 1:
            raise InputError(
                f"{len(options.b1)} B1+ maps are given as --b1. If they are transmit channels, add "
                "--phase-kind relative."
            )
        volumes = [read_image(options.b1[0], "B1+ map", "magnitude image")]
        if not np.iscomplexobj(volumes[0].array):
            raise InputError(f"{options.b1[0]} is not complex. Use --b1-map and --phase.")
    elif options.real or options.imaginary:
        volumes = from_parts(options.real or [], options.imaginary or [])
    else:
        volumes = []
        for address in options.phase or []:
            found = _of_folder(address) if is_folder(address) else (read_stack(address), [])
            volumes, magnitudes = volumes + found[0], magnitudes + found[1]
    check_alike(volumes)
    volumes = with_stack_times(volumes)
    if np.iscomplexobj(volumes[0].array):
        angles = [np.where(v.array != 0, np.angle(v.array), np.nan) for v in volumes]
        phases = [replace(v, array=angle) for v, angle in zip(volumes, angles, strict=True)]
        return PhaseFiles(phases, [replace(v, array=np.abs(v.array)) for v in volumes], True)
    blanks = [_background(volume.array, options) for volume in volumes]
    phases = [
        replace(v, array=np.where(b, np.nan, v.array)) for v, b in zip(volumes, blanks, strict=True)
    ]
    return PhaseFiles(phases, magnitudes, False)


def _of_folder(address: str) -> tuple[list[Volume], list[Volume]]:
    """Read a folder's phases and magnitude images, or else its complex images and an empty list."""
    parts = read_acquisition(address)
    if parts["phase"]:
        return parts["phase"], parts["magnitude image"]
    return _joined(parts["real part"], parts["imaginary part"]), []


def from_parts(real: list[str], imaginary: list[str]) -> list[Volume]:
    """Read the files of real and imaginary parts, and join them into complex volumes."""
    given = {"real part": real, "imaginary part": imaginary}
    parts = {part: [v for a in given[part] for v in read_images(a, part)] for part in given}
    for part, volumes in parts.items():
        for volume in volumes:
            if (kind := kind_of(volume.sidecar, alone=False)).part in {*given, "phase"} - {part}:
                raise InputError(f"{volume.address} is given as the {part}, but is {kind}.")
    return _joined(*parts.values())


def _joined(*parts: list[Volume]) -> list[Volume]:
    """Pair the real and the imaginary parts by echo time, and give the complex volumes."""
    if len(parts[0]) != len(parts[1]):
        raise InputError("--real and --imaginary need the same number of images.")
    check_alike(parts[0] + parts[1])
    if all(np.nanmin(volume.as_real()) >= 0 for volume in parts[0] + parts[1]):
        corners = [volume.array.flat[0] / np.nanmax(volume.array) for volume in parts[0] + parts[1]]
        if min(corners) > 0.25:
            raise InputError(
                "--real and --imaginary are never negative, and far from zero in the air. Subtract "
                "the offset that they were stored with."
            )
    pairs = zip(*(by_echo_time(with_stack_times(part)) for part in parts), strict=True)
    return [replace(re, array=re.as_real() + 1j * im.as_real()) for re, im in pairs]


def by_echo_time(volumes: list[Volume]) -> list[Volume]:
    """Sort the volumes by echo time. If any volume lacks an echo time, keep the given order."""
    times = [volume.sidecar.EchoTime for volume in volumes]
    if not all(isinstance(time, float) for time in times):
        return volumes
    return [volumes[index] for index in np.argsort(np.array(times), kind="stable")]


def _background(phase: np.ndarray, options: ScanOptions) -> np.ndarray:
    """Find the voxels that were filled with a constant, usually 0, to mean "no value"."""
    zero = phase == 0
    blank = np.zeros(phase.shape, bool)
    if not options.b1_map and zero.sum() > 1 and not is_whole(phase[np.isfinite(phase)]):
        blank = zero
    block = np.ones([min(size, 3) for size in phase.shape], bool)
    for value in {0.0, phase.flat[0], phase.flat[-1]}:
        same = phase == value
        if same.any() and (value == 0 or same.mean() > _BACKGROUND_SHARE):
            cores = ndimage.binary_erosion(same, block, border_value=1)
            if value != 0 and options.mask:  # the mask's rim may have that value by chance
                same &= ndimage.binary_dilation(cores, block)
            blank = blank | ndimage.binary_propagation(cores, mask=same)
    return blank


def screened(files: PhaseFiles, options: ScanOptions) -> list[Remark]:
    """Check by the sidecars that the files hold the phase of the RF field, and list warnings.

    An image of another kind raises an error. If the user has stated the phase's unit, it only gives
    a warning.
    """
    warnings = []
    several = len(set(options.echo_times or echo_times(files.phases, options))) > 1
    for volume in [] if files.in_radians else files.phases:
        if (kind := kind_of(volume.sidecar, alone=not several)).part not in ("phase", "unknown"):
            problem = f"{volume.address} is {kind}, and not the phase of the RF field."
            if kind.part.endswith(" part"):
                problem += " --real and --imaginary take the two parts."
            elif kind_of(volume.sidecar, alone=False).part in ("phase", "unknown"):
                problem += " If it is one echo of several, give them all."
            if options.phase_units == "auto" and options.phase_turn is None:
                raise InputError(
                    f"{problem} Give the phase of a spin echo, of balanced SSFP, or of several "
                    "gradient echoes."
                )
            warnings.append(Remark("wrong-kind-of-image", problem))
    sidecar = files.phases[0].sidecar
    if not several and not options.b1 and holds_b0(sidecar):
        warnings.append(faults.SINGLE_ECHO)
    return warnings + _contradictions(files.phases, options)


def _contradictions(phases: list[Volume], options: ScanOptions) -> list[Remark]:
    """Warn of options that contradict the sidecars. The options are used, but may be mistakes."""
    found, family = [], family_of(phases[0].sidecar)
    times = options.echo_times if len(options.echo_times or ()) == len(phases) else None
    for volume, given in zip(phases, times or (), strict=False):
        stored = volume.sidecar.EchoTime
        if isinstance(stored, float) and not np.isclose(given, 1e3 * stored, rtol=0.02):
            source = f"EchoTime in {volume.sidecar.source} is {1e3 * stored:g} ms"
            found = [
                Remark(
                    "option-contradicts-sidecar",
                    f"{source}, but the {given:g} ms of --echo-times are used.",
                )
            ]
    if len(set(options.echo_times or ())) > 1 and family == "spin echo":
        found.append(
            Remark(
                "option-contradicts-sidecar",
                "The sidecar describes spin echoes, whose phases need only be averaged. With "
                "--echo-times they are extrapolated, which adds noise, so leave that option out.",
            )
        )
    if options.phase_increments and family in ("spin echo", "gradient echo"):
        found.append(
            Remark(
                "option-contradicts-sidecar",
                f"--phase-increments is for balanced SSFP, but the sidecar describes a {family}. "
                "If the sidecar is right, the map is wrong, so leave that option out.",
            )
        )
    return found


def echo_times(phases: list[Volume], options: ScanOptions) -> list[float | None]:
    """Give each phase's echo time in s, or None where it is unknown.

    Spin echoes hold no phase from B0. Unless the options give times, they get the time 0, and so
    count as repeats.
    """
    if options.echo_times is not None:
        if len(options.echo_times) != len(phases):
            raise InputError(f"--echo-times needs one time for each of the {len(phases)} phases.")
        return [time / 1e3 for time in options.echo_times]
    times = [t if isinstance(t := volume.sidecar.EchoTime, float) else None for volume in phases]
    if all(family_of(volume.sidecar) == "spin echo" for volume in phases):
        return [0.0] * len(phases)
    if None in times and len(set(times)) > 1:
        raise InputError("Only some of the phases have an EchoTime. Give --echo-times in ms.")
    return times
