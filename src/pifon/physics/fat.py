"""The signal of fat beside water, and its permittivity."""

import numpy as np

# The six peaks of triglyceride (Hamilton et al. 2011): ppm from water, and shares of the protons.
_SHIFTS = np.array([-3.80, -3.40, -2.60, -1.94, -0.39, 0.60])
_SHARES = np.array([0.087, 0.693, 0.128, 0.004, 0.039, 0.048])


def fat_signal(times: np.ndarray, frequency: float) -> np.ndarray:
    """Give fat's complex signal over water's at these echo `times` in s. `frequency` is in Hz."""
    return (
        np.exp(2j * np.pi * 1e-6 * frequency * np.outer(times, _SHIFTS)) @ _SHARES / _SHARES.sum()
    )


def fat_permittivity(frequency: float) -> float:
    """Give fat's typical εr at a `frequency` in Hz, after Gabriel's Cole-Cole model."""
    return float(12.4 * (frequency / 128e6) ** -0.12)
