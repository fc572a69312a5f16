"""Electrical properties and the complex permittivity that joins them."""

import math
from typing import Any

MU0 = 1.25663706127e-6  # H/m
LIGHT_SPEED = 299_792_458.0  # m/s
EPS0 = 1 / (MU0 * LIGHT_SPEED**2)  # F/m
PROTON_HZ_PER_TESLA = 42.577478e6
HIGH_FIELD = 3.3 * PROTON_HZ_PER_TESLA  # Hz; above it, Bz and the transceive assumption matter


def angular(frequency: float) -> float:
    """ω in rad/s."""
    return 2 * math.pi * frequency


def vacuum_wavenumber(frequency: float) -> float:
    """k0 in rad/m."""
    return angular(frequency) / LIGHT_SPEED


def complex_permittivity(permittivity: Any, conductivity: Any, frequency: float) -> Any:
    """εc = εr − iσ/(ωε0), of numbers or arrays, with σ in S/m."""
    return permittivity - 1j * conductivity / (angular(frequency) * EPS0)


def conductivity_of(eps_c: Any, frequency: float) -> Any:
    """σ in S/m from εc."""
    return -eps_c.imag * angular(frequency) * EPS0
