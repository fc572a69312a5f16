"""What a report shows, with the colour maps of the MR-EPT guideline's tool for σ and εr."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from cmcrameri import cm

from pifon.data.maps import Maps
from pifon.data.measurement import Measurement
from pifon.report.metrics import aligned, as_fitted


@dataclass(frozen=True)
class Quantity:
    """An estimate with axes x, y, z, and what it is shown against: the truth, or the scan."""

    label: str
    colours: Any
    estimate: np.ndarray
    other: np.ndarray | None = None
    other_name: str = "Truth"
    is_phase: bool = False

    def difference(self) -> tuple[np.ndarray, str]:
        """Give |estimate − other|, and the label of its colour bar."""
        assert self.other is not None
        if self.is_phase:
            return np.abs(np.angle(np.exp(1j * (self.estimate - self.other)))), "rad"
        peak = np.nanmax(np.abs(self.other)) or 1.0
        return 100 * np.abs(self.estimate - self.other) / peak, "% of the peak"

    def limits(self) -> tuple[float, float]:
        """Choose the ends of the colour bar."""
        low, high = np.nanpercentile(self.estimate, [1, 99])
        if self.other is not None and self.other_name == "Truth":
            # Overshoot must show, but a noisy estimate must not wash the truth out.
            least = np.nanmin(self.other)
            most = np.nanmax(self.other)
            low = np.clip(low, least - abs(most) / 2, least)
            high = np.clip(high, most, most + abs(most) / 2)
        # A nearly uniform map must look uniform, and not have its last digits stretched.
        margin = 0.0 if self.is_phase else max(0.0, 0.2 * abs(high) - (high - low)) / 2
        return low - margin, high + margin


def undetermined_labels(maps: Maps) -> list[int]:
    """List the labels whose permittivity the data do not determine."""
    return [row["label"] for row in maps.tissues if not row.get("permittivity_determined", True)]


def quantities(measurement: Measurement, maps: Maps, truth: Maps | None) -> dict[str, Quantity]:
    """List the maps that a report can show, by name."""
    true = truth.arrays() if truth else {}
    shown = {
        "conductivity": Quantity("σ (S/m)", cm.lipari, maps.conductivity, true.get("conductivity"))
    }
    if maps.conductivity_sd is not None:
        label = "Standard deviation of the error of σ (S/m)"
        shown["conductivity_sd"] = Quantity(label, cm.lajolla, maps.conductivity_sd)
    is_blanked = bool(labels := undetermined_labels(maps))
    if maps.permittivity is not None and (not is_blanked or len(labels) < len(maps.tissues)):
        blank = np.isin(maps.labels, labels) if maps.labels is not None else False
        shown["permittivity"] = Quantity(
            "εr (relative); blank where not determined" if is_blanked else "εr (relative)",
            cm.navia,
            np.where(blank, np.nan, maps.permittivity),
            true.get("permittivity"),
        )
        if maps.permittivity_sd is not None:
            label = "Standard deviation of the error of εr"
            shown["permittivity_sd"] = Quantity(label, cm.lajolla, maps.permittivity_sd)
    if maps.b1plus is not None and not measurement.has_channels:
        # The fitted field is shown beside the true field, or else beside the measured field.
        other, name = (
            (true["b1plus"], "Truth") if "b1plus" in true else (measurement.signal, "Measured")
        )
        shown["magnitude"] = Quantity(
            "|B1+| (the input's unit)", cm.batlow, np.abs(maps.b1plus), np.abs(other), name
        )
        phases = np.angle(maps.b1plus), np.angle(aligned(other, maps.b1plus))
        shown["phase"] = Quantity("Transmit phase (rad)", cm.romaO, *phases, name, is_phase=True)
    elif maps.phase is not None:
        shown["phase"] = Quantity(
            "Transmit phase (rad)",
            cm.batlow,
            maps.phase,
            measurement.phase,
            "Measured",
            is_phase=True,
        )
    if maps.fat_fraction is not None:
        shown["fat_fraction"] = Quantity("Fat / (water + fat)", cm.batlow, maps.fat_fraction)
    if measurement.virtual_coil is not None:
        magnitude = np.where(maps.mask, measurement.virtual_coil, np.nan)
        shown["virtual_coil"] = Quantity(
            "Share of the best SNR (flat is good)", cm.batlow, magnitude
        )
    if maps.weight is not None:
        shown["weight"] = Quantity("Weight (0 is left out)", cm.grayC, maps.weight)
    return shown


def anatomy(measurement: Measurement) -> dict[str, np.ndarray]:
    """Give the anatomical images on the maps' grid, by their titles."""
    images = {
        "The magnitude image": measurement.image,
        "The anatomical image": measurement.reference,
    }
    return {title: image for title, image in images.items() if image is not None}


def phase_residual(measurement: Measurement, maps: Maps) -> np.ndarray | None:
    """Give the measured less the fitted phase, in rad.

    For several channels this is its RMS over them, weighted by their strengths.
    """
    fitted = maps.phase if maps.b1plus is None else np.angle(maps.b1plus)
    if fitted is None:
        return None
    if not measurement.has_channels:
        return np.angle(np.exp(1j * (measurement.phase - fitted)))
    signal = as_fitted(measurement, maps)
    squares = np.nansum(np.abs(signal * np.angle(signal * np.exp(-1j * fitted))) ** 2, -1)
    return np.sqrt(
        squares / np.where(measurement.measured, np.nansum(np.abs(signal) ** 2, -1), np.nan)
    )
