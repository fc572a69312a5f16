"""Averaging phases of the same echo time, after a check that they really are repeats."""

from functools import partial

import numpy as np

from pifon.data.errors import InputError
from pifon.preprocess.phase.echoes import Echo, difference, local_mean, smooth
from pifon.preprocess.tools.unwrap import wrapped

_ALIKE = 0.025  # rad by which repeats may differ, beyond noise and a ramp
_BANDED = 0.03  # of the voxels, if they differ by half a turn from the others
_SAME_BRIGHTNESS = 0.1  # of the logarithm, in all but a tenth of the body


def averaged(repeats: list[Echo], where: np.ndarray, is_balanced: bool) -> Echo:
    """Average the phases of repeats, and raise an error if they differ too much to be repeats.

    The weights are equal, so that the phase ramps of opposite readout polarities cancel.

    Args:
        repeats: The phases in rad and their weights, at the voxels of `where`.
        where: The mask of the measured voxels.
        is_balanced: Whether the sequence is balanced SSFP.
    """
    first = repeats[0]
    differences = [difference(each, repeats[0], where) for each in repeats[1:]]
    for each, step in zip(repeats[1:], differences, strict=True):
        _check(step, np.log(each.weight / first.weight) / 2, where, is_balanced)
    variance = np.sum([1 / each.weight for each in repeats], 0) / len(repeats) ** 2
    return Echo(first.phase + sum(differences) / len(repeats), 1 / variance, first.time)


def _check(step: np.ndarray, brighter: np.ndarray, where: np.ndarray, is_balanced: bool) -> None:
    """Raise an error if two acquisitions differ by more than repeats would.

    `step` is the difference of their phases in rad, and `brighter` is the logarithm of the ratio of
    their magnitude images.
    """
    local = partial(local_mean, where=where)
    rest = wrapped(step - smooth(step, where, 1))
    is_flat = np.median(np.abs(local(rest))) < _ALIKE
    is_banded = np.mean(local(np.cos(rest)) < -0.5) > _BANDED
    is_dimmed = np.quantile(np.abs(local(brighter - np.median(brighter))), 0.9) > _SAME_BRIGHTNESS
    is_shaded = smooth(brighter, where, 1).std() > _SAME_BRIGHTNESS  # as one coil's image is
    if is_flat and not is_banded and not is_shaded and not (is_balanced and is_dimmed):
        return
    # Doubled, the phases of two cycles differ by a constant.
    once, twice = (abs(np.mean(np.exp(1j * times * step))) for times in (1, 2))
    if is_balanced or twice > max(once, 0.5):
        raise InputError(
            "The phases differ by more than repeats would, as the cycles of a phase-cycled "
            "balanced SSFP do. Give their --phase-increments in degrees. If they are receive "
            "coils, add --combine-coils."
        )
    raise InputError(
        "The phases differ by more than repeats would, and nothing gives them different echo "
        "times. Give --echo-times in ms, if they are echoes. Receive coils need "
        "--combine-coils, and transmit channels need --phase-kind relative."
    )
