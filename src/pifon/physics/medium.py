"""Electrical properties and the complex permittivity that joins them."""

import math
from typing import Any

MU0 = 1.25663706127e-6  # H/m
LIGHT_SPEED = 299_792_458.0  # m/s
EPS0 = 1 / (MU0 * LIGHT_SPEED**2)  # F/m
PROTON_HZ_PER_TESLA = 42.577478e6
HIGH_FIELD = 3.3 * PROTON_HZ_PER_TESLA  # Hz; above it, Bz and the transceive assumption matter


def angular(frequency: float) -> float:
    """Compute ω in rad/s from a `frequency` in Hz."""
    return 2 * math.pi * frequency


def vacuum_wavenumber(frequency: float) -> float:
    """Compute k0 in rad/m from a `frequency` in Hz."""
    return angular(frequency) / LIGHT_SPEED


def complex_permittivity(permittivity: Any, conductivity: Any, frequency: float) -> Any:
    """Compute εc = εr − iσ/(ωε0) for numbers or arrays, with σ in S/m and `frequency` in Hz."""
    return permittivity - 1j * conductivity / (angular(frequency) * EPS0)


def conductivity_of(eps_c: Any, frequency: float) -> Any:
    """Compute σ in S/m from the complex relative permittivity εc, at a `frequency` in Hz."""
    return -eps_c.imag * angular(frequency) * EPS0
