"""Time and memory for a body the size of a whole head: `python experiments/scale.py [MM ...]`.

The field is the exact one of a uniform medium, with noise.
"""

import sys

import nibabel
import numpy as np
from harness import OUTPUTS, metrics_of, publish, reconstruct

from pifon.io.result import read_result
from pifon.physics.medium import complex_permittivity, vacuum_wavenumber

FREQUENCY, PERMITTIVITY, CONDUCTIVITY, SNR = 128e6, 60.0, 0.6, 100
SEMI_AXES = np.array([0.088, 0.108, 0.100])  # m: 4 litres
FOLDER = OUTPUTS / "scale"


def save_scan(millimetres: float) -> tuple[list[object], int]:
    """The arguments that name the scan's files, and its count of voxels."""
    side = millimetres / 1e3
    x, y, z = np.ogrid[tuple(slice(-half - side, half + 2 * side, side) for half in SEMI_AXES)]
    body = sum((axis / half) ** 2 for axis, half in zip((x, y, z), SEMI_AXES, strict=True)) < 1
    k = vacuum_wavenumber(FREQUENCY) * np.sqrt(
        complex_permittivity(PERMITTIVITY, CONDUCTIVITY, FREQUENCY)
    )
    field = body * (np.cos(k * x) + np.cos(k * y) + 0.5 * np.cos(k * z))
    noise = np.random.default_rng(11).normal(0, np.abs(field).max() / SNR, (2, *field.shape))
    field += body * (noise[0] + 1j * noise[1])

    FOLDER.mkdir(parents=True, exist_ok=True)
    arguments: list[object] = ["--frequency", FREQUENCY]
    for name, array in (("magnitude", np.abs(field)), ("phase", np.angle(field**2))):
        image = nibabel.Nifti1Image(array.astype(np.float32), np.diag([millimetres] * 3 + [1]))
        image.to_filename(FOLDER / f"{name}.nii")
        arguments += [f"--{name}", FOLDER / f"{name}.nii"]
    return arguments, int(body.sum())


def measure(millimetres: float) -> list[dict[str, object]]:
    arguments, voxels = save_scan(millimetres)
    rows = []
    for variant in ("auto", "solved"):  # on anatomy, auto chooses solved
        folder = FOLDER / f"{variant}-{millimetres}"
        cost = reconstruct(folder, *arguments, "--variant", variant)
        error = np.nanmean(np.abs(read_result(folder).maps.conductivity / CONDUCTIVITY - 1))
        row = {"mm": millimetres, "voxels": voxels, "asked": variant}
        rows.append(row | {"ran": metrics_of(folder)["variant"], "σ": 100 * float(error)} | cost)
    return rows


if __name__ == "__main__":
    sizes = [float(word) for word in sys.argv[1:]] or [4.0, 2.0, 1.0]
    publish("scale", [row for size in sizes for row in measure(size)])
