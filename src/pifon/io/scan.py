"""From a user's files to a `Measurement`."""

from typing import Any, Literal

import h5py
import numpy as np
from pydantic import PositiveFloat

from pifon.data import Grid, Measurement
from pifon.errors import InputError
from pifon.physics.medium import PROTON_HZ_PER_TESLA
from pifon.physics.unwrap import unwrap
from pifon.validation import Options, parse


def _read(address: str) -> np.ndarray:
    path, _, dataset = address.rpartition(":")
    try:
        with h5py.File(path) as file:
            return np.asarray(file[dataset])
    except FileNotFoundError:
        raise InputError(f"{path or address}: no such file.") from None
    except KeyError:
        raise InputError(f"{path} has no dataset {dataset}.") from None


class Scan(Options):
    """The files of one scan, and what they do not say themselves."""

    b1: str | None = None
    magnitude: str | None = None
    phase: str | None = None
    mask: str | None = None
    labels: None = None
    reference: None = None
    phase_kind: Literal["transmit", "transceive"] | None = None
    phase_units: Literal["auto", "radians"] = "auto"
    conjugate: Literal[False] = False
    frequency: PositiveFloat | None = None
    field_strength: PositiveFloat | None = None
    voxel_size: PositiveFloat | list[PositiveFloat]
    axes: str

    def load(self) -> Measurement:
        if self.b1:
            b1 = _read(self.b1)
            magnitude, phase = np.abs(b1), np.angle(b1)
        elif self.magnitude and self.phase:
            magnitude, phase = _read(self.magnitude), _read(self.phase)
        else:
            raise InputError("Give --b1, or --magnitude and --phase.")
        frequency = self.frequency or (self.field_strength or 0) * PROTON_HZ_PER_TESLA
        if not frequency:
            raise InputError("No frequency is known. Give --frequency or --field-strength.")
        measured = np.isfinite(phase) & (magnitude > 0)
        mask = _read(self.mask) > 0 if self.mask else measured
        transceive = not self.b1 and self.phase_kind != "transmit"
        return Measurement(
            grid=Grid.regular(phase.shape, np.multiply(self.voxel_size, 1e-3), self.axes),
            mask=mask,
            frequency=frequency,
            magnitude=magnitude,
            phase=unwrap(np.where(measured, phase, np.nan), mask) / (2 if transceive else 1),
            transceive=transceive,
        )


def load(**options: Any) -> Measurement:
    """Read a scan. The keywords are the options of `pifon reconstruct`."""
    return parse(Scan, options).load()
