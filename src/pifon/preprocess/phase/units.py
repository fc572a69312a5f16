"""The stored value of one turn of a phase. Where it cannot be told, the user is asked."""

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
_OTHER_TURNS = 1.0, 2.0, 256.0, 3600.0, 36000.0, 65536.0  # that a measured one is rounded to
_IN_SIDECAR = {"rad": "radians", "deg": "degrees", "mrad": "milliradians"}
_IN_SIDECAR |= {word: unit for unit in _IN_SIDECAR.values() for word in (unit, unit[:-1])}
_SAME = 0.02  # two turns that differ by less are one
_FEWEST_WRAPS = 5
_TISSUE, _CONCEIVABLE = (0.1, 3.0), (0.05, 4.0)  # S/m: ranges of a body's median


class Turn(NamedTuple):
    size: float
    how: str  # it is known
    warning: str = ""

    @property
    def unit(self) -> str:
        names = (name for name, size in TURNS.items() if _is_near(size, self.size))
        return next(names, f"units of which {self.size:.5g} make a turn")


def turn_of_wraps(phase: np.ndarray, measured: np.ndarray) -> float | None:
    """The size of the wraps between two voxels of `measured`, if there are any."""
    known = np.where(measured, phase, np.nan)
    span = np.ptp(phase[measured])
    wraps, largest = [], 0.0
    for axis in range(phase.ndim):
        steps = np.moveaxis(np.diff(known, axis=axis), axis, 0)
        before, step, after = steps[:-2], steps[1:-1], steps[2:]
        # A wrap is one great step amid small ones, which tell how much of it is the phase's own.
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
    """By the options, the sidecar and the values, in that order. Plausibility comes last."""
    values = volume.array[measured]
    wraps = wraps or _turn_of_noise(volume.array[~measured])
    stated = _as_asked(volume, values, wraps, options) or _as_stated(volume, values)
    if stated and (wraps is None or _is_near(stated.size, wraps)):
        return stated
    if wraps is None:
        return _from_values(volume, values) or _from_plausibility(volume, values, conductivity_with)
    found = Turn(wraps, "from the size of its wraps")
    if stated is None:
        return found
    if stated.how == "as asked":
        warning = f"The phase is read as {stated.unit}, but it wraps as {found.unit} would."
        return stated._replace(warning=warning)
    warning = f"The sidecar gives the phase in {stated.unit}, but it wraps as {found.unit} would"
    return found._replace(warning=f"{warning}, and is read so. --phase-units overrides that.")


def _as_asked(
    volume: Volume, values: np.ndarray, wraps: float | None, options: ScanOptions
) -> Turn | None:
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
    unit = _IN_SIDECAR.get(volume.sidecar.Units.lower())
    # dcm2niix may write "rad" beside numbers that still are the scanner's.
    if unit is None or (unit == "radians" and (is_whole(values) or np.ptp(values) > 100)):
        return None
    return Turn(TURNS[unit], "from the sidecar")


def _from_values(volume: Volume, values: np.ndarray) -> Turn | None:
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
    conductivity = abs(conductivity_with(1.0))  # it goes as the inverse of the turn
    for low, high in (_TISSUE, _CONCEIVABLE):
        if fitting := [unit for unit, turn in TURNS.items() if low < conductivity / turn < high]:
            break
    if len(fitting) != 1:
        raise InputError(
            f"{volume.address}: the unit of a phase that runs from {values.min():.4g} to "
            f"{values.max():.4g} without wrapping cannot be told. Give --phase-units radians, "
            "degrees, milliradians or siemens; or --phase-turn. A B0 map is no such phase."
        )
    warning = (
        f"The phase is read as {fitting[0]} only because that gives a conductivity like tissue's, "
        "as a B0 map in Hz might too. Confirm it with --phase-units or --phase-turn."
    )
    return Turn(TURNS[fitting[0]], "as the only unit that is plausible", warning)


def _turn_of_noise(outside: np.ndarray) -> float | None:
    """Where there is no signal, the phase is spread evenly over exactly one turn."""
    outside = outside[np.isfinite(outside)]
    if len(outside) < 2000 or np.ptp(outside) == 0:
        return None
    counts = np.histogram(outside, 12)[0]
    is_random = np.abs(np.diff(outside)).mean() > np.ptp(outside) / 8
    return _rounded(np.ptp(outside)) if is_random and counts.min() > counts.mean() / 2 else None


def _siemens(volume: Volume, values: np.ndarray) -> str:
    is_signed = np.nanmin(volume.array) < 0 or values.max() > 4095 or _is_doubled(values)
    return SIEMENS_SIGNED if is_signed else SIEMENS


def _is_doubled(values: np.ndarray) -> bool:
    """The header's scaling doubles Siemens's twelve bits, which leaves only even numbers."""
    return is_whole(values / 2) and not is_whole(values / 4) and len(np.unique(values)) > 20


def _rounded(turn: float) -> float:
    known = [*TURNS.values(), *_OTHER_TURNS]
    return next((each for each in known if abs(turn / each - 1) < _SAME / 4), float(turn))


def _is_near(one: float, other: float) -> bool:
    return abs(one / other - 1) < _SAME
