"""The phase at time zero from gradient echoes: by a line, or by separating water and fat."""

from dataclasses import replace

import numpy as np

from pifon.data.measurement import Measurement
from pifon.data.remarks import Remark
from pifon.data.voxels import nearest_index, scatter
from pifon.preprocess.anatomy.extent import is_below_the_neck
from pifon.preprocess.phase.echo_checks import checked_line, shows_fat
from pifon.preprocess.phase.echoes import Echo
from pifon.preprocess.phase.repeats import averaged
from pifon.preprocess.phase.water_fat import are_separable, separated

_FITTING = 0.02  # of the signal's energy, which the model of water and fat may leave unexplained


def at_time_zero(
    by_time: list[list[Echo]], scan: Measurement, is_balanced: bool
) -> tuple[Echo, Measurement]:
    """Extrapolate the echoes' phases to an echo time of zero.

    Args:
        by_time: For each echo time, in rising order, the list of its repeats.
        scan: The measurement, over whose measured voxels the echoes run.
        is_balanced: Whether the sequence is balanced SSFP.

    Returns:
        The phase at time zero in rad with its weight, and the scan with any fat fraction and any
        warnings.
    """
    where = scan.measured
    if len({len(repeats) for repeats in by_time}) > 1:
        by_time = [[averaged(repeats, where, is_balanced)] for repeats in by_time]
    # B0 changes from one repeat to the next with breathing, so each is fitted by itself.
    trains = [list(train) for train in zip(*by_time, strict=True)]
    times = np.array([echo.time for echo in trains[0]])
    has_fat = shows_fat(trains[0], where, scan.frequency)
    has_fat |= is_below_the_neck(scan) and not are_separable(times, scan.frequency)
    if has_fat and are_separable(times, scan.frequency):
        starts, scan = _of_water_and_fat(trains, scan)
    else:
        found = [checked_line(train, where) for train in trains]
        starts = [line.at_zero for line, _ in found]
        warnings = [_inseparable(scan)] if has_fat else next((w for _, w in found if w), [])
        scan = replace(scan, warnings=(*scan.warnings, *warnings))
    return averaged(starts, where, is_balanced) if len(starts) > 1 else starts[0], scan


def _of_water_and_fat(
    trains: list[list[Echo]], scan: Measurement
) -> tuple[list[Echo], Measurement]:
    """Separate water and fat in each train of echoes.

    Give each train's phase at time zero, and the scan with a fat fraction and with the sum of water
    and fat as its magnitude image.
    """
    where = scan.measured.reshape(scan.grid.volume_shape)
    found = [separated(train, where, scan.grid.spacing, scan.frequency) for train in trains]
    total, fraction = (
        scatter(np.mean(each, 0), scan.measured)[nearest_index(scan.measured)]
        for each in ([one.total for one in found], [one.fat_fraction for one in found])
    )
    fraction = np.where(scan.mask, fraction, np.nan)
    assert scan.image is not None
    # The echoes' own images are dark wherever water and fat cancel.
    image = np.where(
        scan.mask,
        total * np.median(scan.image[scan.mask] / total[scan.mask].clip(1e-9)),
        scan.image,
    )
    scan = replace(
        scan.noting("the echoes show fat, so water and fat are separated"),
        image=image,
        fat_fraction=fraction if scan.fat_fraction is None else scan.fat_fraction,
        protocol={**scan.protocol, "separated": True},
    )
    if (unexplained := max(each.unexplained for each in found)) > _FITTING:
        text = (
            f"The model of water and fat leaves {unexplained:.0%} of the echoes' signal "
            "unexplained, so the map may be wrong. Check the echo times and the order of the "
            "files. Motion and noise can also cause this."
        )
        scan = scan.warning(Remark("echoes", text))
    return [each.at_zero for each in found], scan


def _inseparable(scan: Measurement) -> Remark:
    """Write the warning that the echo times cannot separate water from fat."""
    spacing = 1.15 * 128e6 / scan.frequency  # ms, in which fat turns by half a turn
    text = (
        "These echoes cannot separate water from fat. Fat shifts the phase of gradient echoes, so "
        f"the map is wrong in and around any fat. Acquire six echoes about {spacing:.1f} ms apart, "
        "or a spin echo."
    )
    return Remark("fat", text)
