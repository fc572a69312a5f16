"""Exact fields and command runners that several test files use."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from pifon import Grid, Measurement
from pifon.cli import main
from pifon.methods.registry import build_method
from pifon.physics.medium import MU0, angular, complex_permittivity, vacuum_wavenumber
from pifon.run.config import compose
from pifon.run.pipeline import task_for

ROOT = Path(__file__).resolve().parents[1]
FREQUENCY = 128e6
PERMITTIVITY, CONDUCTIVITY = 60.0, 0.7
BRIEF = ["schedule.steps=30", "schedule.measured_batch=128", "schedule.collocation_batch=64"]

# A head at 3 T on voxels of 5 mm, cut from the k-space of one simulated at 2.5 mm.
SMALL_HEAD = ["phantom=head", "phantom.seed=3", "phantom.voxel_size=5", "phantom.slices=32"]
SMALL_HEAD += ["phantom.acquisition.contrast=spin_echo", "noise.snr=150"]

# An inclusion of 1 S/m in a body of 0.35 S/m, simulated in full wave.
_BODY = "{kind:ellipsoid,size:[140,120,130],permittivity:55,conductivity:0.35}"
_CORE = "{kind:ellipsoid,size:[50,50,50],centre:[24,8,0],permittivity:70,conductivity:1.0}"
INCLUSION = ["phantom=custom", "phantom.grid=[28,24,26]", "phantom.voxel_size=5", "noise.snr=200"]
INCLUSION += [f"phantom.shapes=[{_BODY},{_CORE}]"]


def coordinates(shape, spacing):
    """x, y, z in m about the array's centre."""
    sides = np.broadcast_to(spacing, 3)
    return [(i - (n - 1) / 2) * h for i, n, h in zip(np.indices(shape), shape, sides, strict=True)]


def uniform_field(shape, spacing, frequency=FREQUENCY):
    """An exact B1+ of a uniform medium: plane waves, with no symmetry that could hide an axis."""
    eps_c = complex_permittivity(PERMITTIVITY, CONDUCTIVITY, frequency)
    k = vacuum_wavenumber(frequency) * np.sqrt(eps_c)
    x, y, z = coordinates(shape, spacing)
    field = np.cos(k * x) + 0.8 * np.cos(k * y + 0.2) + 0.3 * np.exp(1j * k * (0.6 * x + 0.8 * y))
    return field + (0.5 * np.cos(k * z - 0.3) if shape[2] > 1 else 0)


def measure(field, spacing, snr=None, seed=0, mask=None, frequency=FREQUENCY, **more):
    if snr:
        noise = np.random.default_rng(seed).normal(0, np.abs(field).max() / snr, (2, *field.shape))
        field = field + noise[0] + 1j * noise[1]
    return Measurement(
        grid=Grid.regular(field.shape, spacing),
        mask=np.ones(field.shape, bool) if mask is None else mask,
        frequency=frequency,
        magnitude=np.abs(field),
        phase=np.angle(field),
        **more,
    )


def uniform_scan(shape=(20, 18, 16), spacing=0.006, **options):
    return measure(uniform_field(shape, spacing), spacing, **options)


def radial_phase(shape, spacing, slope=60.0):
    """σ = 0.5 (1 + slope · r²) and a phase that solves ∇·(∇φ/σ) = ωμ0 exactly."""
    r2 = sum(axis**2 for axis in coordinates(shape, spacing))
    dim = sum(size > 1 for size in shape)
    phase = angular(FREQUENCY) * MU0 * 0.5 * (r2 / 2 + slope * r2**2 / 4) / dim
    grid = Grid.regular(shape, spacing)
    scan = Measurement(grid=grid, mask=np.ones(shape, bool), frequency=FREQUENCY, phase=phase)
    return scan, 0.5 * (1 + slope * r2)


def chosen_by_auto(scan):
    auto = build_method(compose(["variant=auto"]).model_dump())[0]
    return auto.chosen_for(task_for(scan, 0))[0].name


def pifon(*arguments):
    """Run the `pifon` command in this process, and give its exit status."""
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as stop:
        return stop.code
    return 0


def train_command(*overrides):
    return [sys.executable, "-m", "pifon.train", *map(str, overrides)]


def train(*overrides, **environment):
    return subprocess.run(
        train_command(*overrides),
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        env=os.environ | environment,
        timeout=400,
    )


def wait_for(condition, seconds=200):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value
