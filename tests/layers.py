"""The exact B1+ of an infinite cylinder of concentric layers in a plane wave, by its Mie series."""

import numpy as np
from helpers import coordinates, measure
from scipy.special import h2vp, hankel2, jv, jvp, yv, yvp

from pifon.physics.medium import complex_permittivity, vacuum_wavenumber


def layered_cylinder(radii, permittivities, conductivities, frequency, spacing, seed=0):
    """Give a slice at SNR 200 with its true εr and σ. `radii` are the layers' outer ones, in m."""
    properties = np.array([permittivities, conductivities], float)
    k0 = vacuum_wavenumber(frequency)
    ks = k0 * np.sqrt(complex_permittivity(*properties, frequency))
    size = int(2 * radii[-1] / spacing) + 3
    x, y, _ = coordinates((size, size, 1), spacing)
    r, angle = np.hypot(x, y) + 1e-12, np.arctan2(y, x)
    layers = np.searchsorted(radii, r)
    field = np.zeros(r.shape, complex)
    for m in range(-12, 13):

        def waves(k, a, m=m):
            """Ez and its radial slope at the radius a, for Bessel's two functions."""
            return np.array([[jv(m, k * a), yv(m, k * a)], [k * jvp(m, k * a), k * yvp(m, k * a)]])

        shares = [np.array([1, 0j])]
        for inner, outer, a in zip(ks, ks[1:], radii, strict=False):
            shares.append(np.linalg.solve(waves(outer, a), waves(inner, a) @ shares[-1]))
        a = radii[-1]
        scattered = [hankel2(m, k0 * a), k0 * h2vp(m, k0 * a)]
        matching = np.column_stack([waves(ks[-1], a) @ shares[-1], scattered])
        amplitude = np.linalg.solve(matching, waves(k0, a)[:, 0])[0] * 1j**-m
        for layer, (k, (first, second)) in enumerate(zip(ks, shares, strict=True)):
            here = layers == layer
            radial = first * jv(m + 1, k * r[here])
            radial += second * yv(m + 1, k * r[here]) if layer else 0
            field[here] += amplitude * k * radial * np.exp(1j * (m + 1) * angle[here])
    mask = layers < len(radii)
    scan = measure(field, spacing, 200, seed, mask, frequency)
    return scan, *properties[:, layers[mask]]
