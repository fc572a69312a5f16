"""A scan's point-spread function, described by its response h in k-space.

h is a window with a cosine taper along each axis, times an elliptical shutter. Wave numbers are
fractions of the stored grid's Nyquist limit.
"""

from typing import NamedTuple

import numpy as np

BROAD = 0.5  # a narrower taper weakens only the finest waves, and leaves the image ringing
_WEAKEST = 0.08  # the response below which rounding and leakage outweigh the image


class Window(NamedTuple):
    """The extent and the filter of the acquired k-space along one axis."""

    reach: float = 1.0  # the highest wave number that was acquired
    partial: float = 1.0  # the share of the lines that partial Fourier acquired
    taper: float = 0.0  # the share of `reach` over which the gain falls like a Hamming window

    def taper_at(self, k: np.ndarray) -> np.ndarray:
        """Return the filter's gain at the wave numbers `k`, which falls from 1 to 0.08."""
        fall = ((np.abs(k) / self.reach - 1 + self.taper) / max(self.taper, 1e-6)).clip(0, 1)
        return 0.54 + 0.46 * np.cos(np.pi * fall)

    def acquired_at(self, k: np.ndarray) -> np.ndarray:
        """Return the weight with which the wave numbers `k` enter the image's phase.

        It is 1 where both k and −k were acquired, 1/2 where partial Fourier acquired only one of
        them, and 0 beyond `reach`.
        """
        return (np.abs(k) <= self.reach) / (1 + (np.abs(k) > self.reach * (2 * self.partial - 1)))


class KSpace(NamedTuple):
    """The scan's k-space response along x, y, z. The default has no filter and no zero filling.

    The methods that take `k` need three arrays of wave numbers, for x, y and z, which broadcast
    against each other.
    """

    windows: tuple[Window, ...] = (Window(),) * 3
    shutter: tuple[int, ...] = ()  # the axes whose corners were left out
    undone: bool = False  # whether the image has been filtered by `undoing`

    def response(self, *k: np.ndarray) -> np.ndarray:
        """Return the response h at the wave numbers `k`."""
        return self._acquired(*k) * self._tapered(*k) * (self.undoing(*k) if self.undone else 1)

    def undoing(self, *k: np.ndarray) -> np.ndarray:
        """Return the Wiener filter that undoes the tapers, at the wave numbers `k`."""
        tapered = self._tapered(*k)
        inverse = tapered * (1 + _WEAKEST**2) / (tapered**2 + _WEAKEST**2)
        return np.where(self._acquired(*k) > 0, inverse, 1)

    def _tapered(self, *k: np.ndarray) -> np.ndarray:
        x, y, z = (window.taper_at(along) for window, along in zip(self.windows, k, strict=True))
        return x * y * z

    def _acquired(self, *k: np.ndarray) -> np.ndarray:
        x, y, z = (window.acquired_at(along) for window, along in zip(self.windows, k, strict=True))
        return x * y * z * (sum((k[a] / self.windows[a].reach) ** 2 for a in self.shutter) <= 1)

    @property
    def coarseness(self) -> np.ndarray:
        """The acquired voxel size divided by the stored voxel size, along x, y, z."""
        return np.array([1 / min(window.reach, 1) for window in self.windows])

    def coarsened(self, factors: np.ndarray) -> "KSpace":
        """Return the same response for a grid whose voxels are `factors` times as long."""
        pairs = zip(self.windows, factors.tolist(), strict=True)
        return self._replace(windows=tuple(w._replace(reach=w.reach * f) for w, f in pairs))

    def described(self, spacing: np.ndarray) -> str:
        """Describe the response in words. `spacing` is the stored voxel size in m."""
        parts = []
        windows = dict(zip("xyz", self.windows, strict=True))
        if (self.coarseness > 1).any():
            sides = " × ".join(f"{1e3 * side:.2g}" for side in self.coarseness * spacing)
            parts.append(f"zero filling from voxels of {sides} mm")
        if any(window.taper for window in self.windows):
            tapers = ", ".join(f"{window.taper:.0%}" for window in self.windows)
            parts.append(f"a filter, whose window tapers {tapers} of k-space along x, y, z")
        if names := " and ".join("xyz"[axis] for axis in self.shutter):
            parts.append(f"an elliptical shutter along {names}")
        for axis, window in windows.items():
            if window.partial < 1:
                parts.append(f"partial Fourier of {window.partial:.2f} along {axis}")
        return "; ".join(parts) or "no filter or zero filling was found"
