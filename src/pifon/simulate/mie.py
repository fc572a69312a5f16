"""The exact series for a TMz plane wave on an infinite homogeneous cylinder."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat
from scipy.special import h2vp, hankel2, jv, jvp

from pifon.data.grid import Grid
from pifon.data.maps import Maps
from pifon.data.options import Options
from pifon.physics.medium import LIGHT_SPEED, angular, complex_permittivity, vacuum_wavenumber
from pifon.simulate.phantom import Phantom


@dataclass(frozen=True)
class MieCylinder:
    """A cylinder along z in air, lit by Ez = exp(−i k0 x) V/m."""

    radius: float  # m
    eps_c: complex
    frequency: float  # Hz

    def ez(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Compute Ez in V/m at the positions (x, y) in m."""
        return self._series(x, y, raised=0)

    def b1plus(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Compute B1+ = (∂x + i∂y)Ez / (2ω) in tesla at the positions (x, y) in m."""
        return self._series(x, y, raised=1) / (2 * angular(self.frequency))

    def _series(self, x: np.ndarray, y: np.ndarray, raised: int) -> np.ndarray:
        """Sum the series for (∂x + i∂y)^raised Ez at the positions (x, y) in m.

        The operator turns a cylindrical wave Zn(kr) e^(inθ) into −k Zn+1(kr) e^(i(n+1)θ).
        """
        k0 = vacuum_wavenumber(self.frequency)
        k = k0 * np.sqrt(self.eps_c)
        outer, inner = k0 * self.radius, k * self.radius
        highest = int(outer + 4 * outer ** (1 / 3) + 12)
        n = np.arange(-highest, highest + 1)[:, None]

        # Ez and ∂Ez/∂r are continuous at the surface.
        scattered = (k * jvp(n, inner) * jv(n, outer) - k0 * jv(n, inner) * jvp(n, outer)) / (
            k0 * jv(n, inner) * h2vp(n, outer) - k * jvp(n, inner) * hankel2(n, outer)
        )
        transmitted = (jv(n, outer) + scattered * hankel2(n, outer)) / jv(n, inner)

        r, theta = np.hypot(x, y), np.arctan2(y, x)
        inside = r <= self.radius
        order = n + raised

        def harmonics(radial: np.ndarray, where: np.ndarray) -> np.ndarray:
            return ((-1j) ** n * radial * np.exp(1j * order * theta[where])).sum(0)

        field = (-1j * k0) ** raised * np.exp(-1j * k0 * x)
        field[~inside] += (-k0) ** raised * harmonics(
            scattered * hankel2(order, k0 * r[~inside]), ~inside
        )
        field[inside] = (-k) ** raised * harmonics(transmitted * jv(order, k * r[inside]), inside)
        return field


class MiePhantom(Options):
    """A square section, four radii wide, through a cylinder whose radius is one wavelength."""

    wavelength: PositiveFloat  # m
    permittivity: float = Field(ge=1)
    conductivity: NonNegativeFloat  # S/m
    pixels: int = Field(ge=11)

    def build(self) -> Phantom:
        """Compute the exact B1+ and the properties on the section, including the air."""
        frequency = LIGHT_SPEED / self.wavelength
        radius = self.wavelength
        shape = (self.pixels, self.pixels)
        side = 4 * radius / (self.pixels - 1)
        i, j = np.indices(shape) - (self.pixels - 1) / 2
        inside = i**2 + j**2 <= ((self.pixels - 1) / 4) ** 2  # in pixels, to be free of rounding
        eps_c = complex_permittivity(self.permittivity, self.conductivity, frequency)
        truth = Maps(
            grid=Grid.regular(shape, side),
            mask=np.ones(shape, bool),
            permittivity=np.where(inside, self.permittivity, 1.0),
            conductivity=np.where(inside, self.conductivity, 0.0),
            b1plus=MieCylinder(radius, eps_c, frequency).b1plus(i * side, j * side),
        )
        return Phantom(truth, frequency)
