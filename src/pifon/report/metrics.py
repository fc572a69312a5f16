"""Scores against the truth."""

from typing import Any

import numpy as np

from pifon.data.maps import Maps
from pifon.data.measurement import Measurement
from pifon.data.voxels import along_channels


def pnae(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Compute the peak-normalised absolute error in percent: mean |error| / max |truth|."""
    return float(100 * np.abs(estimate - truth).mean() / np.abs(truth).max())


def nrmse(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Compute the normalised RMS error: ‖error‖ / ‖truth‖."""
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def aligned(field: np.ndarray, onto: np.ndarray) -> np.ndarray:
    """Turn `field` by the constant phase that brings it closest to `onto`."""
    return field * np.exp(1j * np.angle(np.nansum(onto * field.conj())))


def as_fitted(measurement: Measurement, maps: Maps) -> np.ndarray:
    """Give the measured signal, and add the fit's common phase if the channels lack it."""
    signal = measurement.signal
    if not measurement.relative or maps.b1plus is None:
        return signal
    return signal * np.exp(1j * common_phase(maps.b1plus, signal))[..., None]


def common_phase(fields: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Give the phase in rad by which the channels of `fields` lead those of `others`."""
    return np.angle(np.nansum(fields * others.conj(), -1))


def medians(maps: Maps) -> dict[str, float]:
    """Give the median of each property over the body."""
    arrays = maps.arrays()
    names = [name for name in ("permittivity", "conductivity") if name in arrays]
    return {name: float(np.nanmedian(arrays[name])) for name in names}


def score(maps: Maps, truth: Maps) -> dict[str, Any]:
    """Compute the PNAE and the NRMSE of each map, over the voxels that have a value."""
    estimates, true = maps.arrays(), truth.arrays()
    pairs: dict[str, tuple[np.ndarray, np.ndarray]] = {
        name: (estimates[name], true[name])
        for name in ("permittivity", "conductivity")
        if name in estimates and name in true
    }
    if maps.b1plus is not None and truth.b1plus is not None:
        pairs["b1plus"] = np.abs(maps.b1plus), np.abs(truth.b1plus)
        # A scan fixes the phase only up to a constant.
        pairs["b1plus_complex"] = aligned(maps.b1plus, truth.b1plus), truth.b1plus

    scores: dict[str, Any] = {"pnae": {}, "nrmse": {}}
    for name, (estimate, exact) in pairs.items():
        covered = along_channels(truth.mask, exact) & np.isfinite(estimate) & np.isfinite(exact)
        if exact[covered].any():  # a lossless body gives σ nothing to be normalised by
            scores["pnae"][name] = pnae(estimate[covered], exact[covered])
            scores["nrmse"][name] = nrmse(estimate[covered], exact[covered])
    if "b1plus_complex" in pairs and pairs["b1plus_complex"][1].ndim > truth.mask.ndim:
        errors = common_phase(*pairs["b1plus_complex"])[truth.mask]
        scores["common_phase"] = float(errors.std())  # rad
    return scores


def coverage(maps: Maps) -> float:
    """Give the share of the mask that has a conductivity."""
    return float(np.isfinite(maps.conductivity[maps.mask]).mean())
