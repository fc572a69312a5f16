"""Finding a phase's unit, as the stored value of one turn (2π).

If the unit cannot be found, an error asks the user for it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pifon.data.errors import InputError
from pifon.io.options import ScanOptions
from pifon.io.volume import Volume, is_whole

SIEMENS, SIEMENS_SIGNED = "Siemens 0…4095", "Siemens −4096…4094"
# A constant offset does no harm, so only the length of a turn matters.
TURNS = {
    "radians": 2 * math.pi,
    "degrees": 360.0,
    "milliradians": 2000 * math.pi,
    SIEMENS: 4096.0,
    SIEMENS_SIGNED: 8192.0,
}
_OTHER_TURNS = 1.0, 2.0, 256.0, 3600.0, 36000.0, 65536.0  # to round a measured turn to
_IN_SIDECAR = {"rad": "radians", "deg": "degrees", "mrad": "milliradians"}
_IN_SIDECAR |= {word: unit for unit in _IN_SIDECAR.values() for word in (unit, unit[:-1])}
_SAME = 0.02  # two turns count as equal if they differ by less than this share
_FEWEST_WRAPS = 5
_TISSUE, _CONCEIVABLE = (0.1, 3.0), (0.05, 4.0)  # S/m: ranges of a body's median


class Turn(NamedTuple):
    """The stored value of one turn (2π) of a phase, and how that value was found."""

    size: float
    how: str  # how the size was found, in words for the user
    warning: str = ""

    @property
    def unit(self) -> str:
        names = (name for name, size in TURNS.items() if _is_near(size, self.size))
        return next(names, f"units of which {self.size:.5g} make a turn")


def turn_of_wraps(phase: np.ndarray, measured: np.ndarray) -> float | None:
    """Measure the size of the phase's wraps between `measured` voxels, if it has any."""
    known = np.where(measured, phase, np.nan)
    span = np.ptp(phase[measured])
    wraps, largest = [], 0.0
    for axis in range(phase.ndim):
        steps = np.moveaxis(np.diff(known, axis=axis), axis, 0)
        before, step, after = steps[:-2], steps[1:-1], steps[2:]
        # A wrap is a large step between small steps, which give the phase's own slope there.
        is_wrap = (np.abs(step) > 0.7 * span) & (np.abs(before) + np.abs(after) < 0.25 * span)
        wraps.append(np.abs(step - (before + after) / 2)[is_wrap])
        largest = max(largest, np.fmax.reduce(np.abs(steps), None, initial=0))
    sizes = np.concatenate(wraps)
    if len(sizes) >= _FEWEST_WRAPS:
        low, size, high = np.percentile(sizes, [25, 50, 75])
        if high - low < 0.1 * size and size > (1 - _SAME) * span:
            return _rounded(max(size, span))
    # Noise, or a few voxels, wrap without such order. They can still fill a known turn.
    return next((t for t in TURNS.values() if 0.85 * t < largest <= span < 1.002 * t), None)


def find_turn(
    volume: Volume,
    measured: np.ndarray,
    wraps: float | None,
    options: ScanOptions,
    conductivity_with: Callable[[float], float],
) -> Turn:
    """Find the stored value of one turn from the options, else the sidecar, else the values.

    Wraps that contradict the sidecar overrule it. As a last resort, the unit is chosen that gives a
    plausible conductivity.

    Args:
        volume: The phase as it is stored.
        measured: True in the body's voxels that have data.
        wraps: The size of the phase's wraps in its stored unit, if it has any.
        options: The user's choices.
        conductivity_with: Gives the typical conductivity in S/m for a trial value of one turn.
    """
    values = volume.array[measured]
    wraps = wraps or _turn_of_noise(volume.array[~measured])
    stated = _as_asked(volume, values, wraps, options) or _as_stated(volume, values)
    if stated and (wraps is None or _is_near(stated.size, wraps)):
        return stated
    if wraps is None:
        return _from_values(volume, values) or _from_plausibility(volume, values, conductivity_with)
    found = Turn(wraps, "as the size of its wraps shows")
    if stated is None:
        return found
    if stated.how == "as asked":
        warning = (
            f"The phase is read as {stated.unit}, but it wraps as {found.unit} would. A wrong "
            "unit scales the whole map, so check the unit that you gave."
        )
        return stated._replace(warning=warning)
    warning = f"The sidecar gives the phase in {stated.unit}, but it wraps as {found.unit} would"
    return found._replace(warning=f"{warning}. The wraps decide, unless you give --phase-units.")


def _as_asked(
    volume: Volume, values: np.ndarray, wraps: float | None, options: ScanOptions
) -> Turn | None:
    """Give the turn that the user's options state, or None if they state none."""
    if options.phase_turn is not None:
        return Turn(options.phase_turn, "as asked")
    if options.phase_units != "siemens":
        return (
            None if options.phase_units == "auto" else Turn(TURNS[options.phase_units], "as asked")
        )
    if wraps in (TURNS[SIEMENS], TURNS[SIEMENS_SIGNED]):
        return Turn(wraps, "as asked")
    unit, warning = _siemens(volume, values), ""
    if unit == SIEMENS and not is_whole(values):
        warning = (
            f"The phase is read as {unit}. If it was {SIEMENS_SIGNED}, give --phase-turn 8192."
        )
    return Turn(TURNS[unit], "as asked", warning)


def _as_stated(volume: Volume, values: np.ndarray) -> Turn | None:
    """Give the turn of the unit in the sidecar, or None if that unit is absent or unreliable."""
    unit = _IN_SIDECAR.get(volume.sidecar.Units.lower())
    # dcm2niix may write "rad" beside numbers that still are the scanner's.
    if unit is None or (unit == "radians" and (is_whole(values) or np.ptp(values) > 100)):
        return None
    return Turn(TURNS[unit], "from the sidecar")


def _from_values(volume: Volume, values: np.ndarray) -> Turn | None:
    """Infer the turn from the range of the values and the manufacturer, or give None."""
    low = values.min()
    high = values.max()
    whole = is_whole(values)
    maker = volume.sidecar.Manufacturer.lower()
    if not whole and high - low <= 4 * math.pi:
        return Turn(TURNS["radians"], "from its range")
    # These store milliradians about zero; Philips's unscaled counts are whole and not negative.
    if maker.startswith(("philips", "ge")) and max(-low, high) <= 3142 and high - low > 360:
        if low < 0 or (not whole and maker.startswith("philips")):
            return Turn(TURNS["milliradians"], "from its range and the manufacturer")
    elif whole and low >= -4096 and high <= 4095:
        unnamed = not maker and (_is_doubled(values) or low < -3142)
        if unnamed or "siemens" in maker:
            return Turn(TURNS[_siemens(volume, values)], "from its values")
    return None


def _from_plausibility(
    volume: Volume, values: np.ndarray, conductivity_with: Callable[[float], float]
) -> Turn:
    """Choose the only unit that gives a conductivity like tissue's, or raise an error."""
    conductivity = abs(conductivity_with(1.0))  # it goes as the inverse of the turn
    for low, high in (_TISSUE, _CONCEIVABLE):
        if fitting := [unit for unit, turn in TURNS.items() if low < conductivity / turn < high]:
            break
    if len(fitting) != 1:
        raise InputError(
            f"{volume.address}: the unit of a phase that runs from {values.min():.4g} to "
            f"{values.max():.4g} without wrapping cannot be determined. Give --phase-units "
            "(radians, degrees, milliradians or siemens) or --phase-turn. Check too that the "
            "file is not a B0 map, which cannot be used as the phase."
        )
    warning = (
        f"The phase is read as {fitting[0]} only because that gives a conductivity like tissue's, "
        "as a B0 map in Hz might too. Confirm it with --phase-units or --phase-turn."
    )
    return Turn(TURNS[fitting[0]], "as the only unit that is plausible", warning)


def _turn_of_noise(outside: np.ndarray) -> float | None:
    """Measure one turn outside the body, where a noisy phase is spread evenly over a turn."""
    outside = outside[np.isfinite(outside)]
    if len(outside) < 2000 or np.ptp(outside) == 0:
        return None
    counts = np.histogram(outside, 12)[0]
    is_random = np.abs(np.diff(outside)).mean() > np.ptp(outside) / 8
    return _rounded(np.ptp(outside)) if is_random and counts.min() > counts.mean() / 2 else None


def _siemens(volume: Volume, values: np.ndarray) -> str:
    """Tell which of Siemens's two ranges the values have, the signed or the unsigned range."""
    is_signed = np.nanmin(volume.array) < 0 or values.max() > 4095 or _is_doubled(values)
    return SIEMENS_SIGNED if is_signed else SIEMENS


def _is_doubled(values: np.ndarray) -> bool:
    """Tell whether all values are even, as when the header's scaling doubles Siemens's 12 bits."""
    return is_whole(values / 2) and not is_whole(values / 4) and len(np.unique(values)) > 20


def _rounded(turn: float) -> float:
    """Round a measured turn to a commonly used value, if it is close to any."""
    known = [*TURNS.values(), *_OTHER_TURNS]
    return next((each for each in known if abs(turn / each - 1) < _SAME / 4), float(turn))


def _is_near(one: float, other: float) -> bool:
    return abs(one / other - 1) < _SAME
