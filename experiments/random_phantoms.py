"""Phantoms drawn at random, saved as a user's files, through `pifon reconstruct` with defaults."""

import sys

import h5py
import numpy as np
from harness import OUTPUTS, publish, reconstruct

from pifon.io.result import read_result
from pifon.physics.medium import PROTON_HZ_PER_TESLA
from pifon.report.metrics import score
from pifon.simulate.phantom import Noise
from pifon.simulate.voxels import VoxelPhantom

SEEDS = range(100, 106)  # drawn after the defaults were fixed
TESLA = (1.5, 3.0, 7.0, 4.7)
NOISE = Noise(snr=100, missing=0.8)


def draw(seed: int) -> VoxelPhantom:
    """A body 13 to 19 cm across and off centre, with one or two inclusions of 4 to 7 cm."""
    rng = np.random.default_rng(seed)

    def solid(smallest: float, largest: float, centre: np.ndarray) -> dict[str, object]:
        return {
            "kind": str(rng.choice(["box", "cylinder", "ellipsoid"])),
            "size": rng.uniform(smallest, largest, 3).tolist(),
            "centre": centre.tolist(),
            "permittivity": rng.uniform(45, 80),
            "conductivity": rng.uniform(0.3, 1.2),
        }

    centre, sides = rng.uniform(-15, 15, 3), rng.uniform(3, 5, 3).round(1)
    body = solid(130, 190, centre)
    inclusions = [
        solid(40, 70, centre + rng.uniform(-25, 25, 3)) for _ in range(rng.integers(1, 3))
    ]
    return VoxelPhantom(
        frequency=TESLA[seed % len(TESLA)] * PROTON_HZ_PER_TESLA,
        voxel_size=sides.tolist(),
        source={"kind": "birdcage", "radius": 180, "length": 300},
        grid=np.ceil((body["size"] + 2 * np.abs(centre)) / sides).tolist(),
        shapes=[body, *inclusions],
    )


def measure(seed: int) -> dict[str, object]:
    phantom, folder = draw(seed), OUTPUTS / "random_phantoms" / str(seed)
    measurement, truth = phantom.build().scan(NOISE, seed)
    folder.mkdir(parents=True, exist_ok=True)
    with h5py.File(scan := folder / "scan.h5", "w") as file:
        file.update(b1=measurement.signal, mask=measurement.mask)
    cost = reconstruct(
        folder,
        *("--b1", f"{scan}:/b1", "--mask", f"{scan}:/mask", "--axes", "xyz"),
        *("--voxel-size", *phantom.voxel_size, "--frequency", phantom.frequency),
    )
    result = read_result(folder)
    pnae = score(result.maps, truth)["pnae"]
    return {
        "seed": seed,
        "T": phantom.frequency / PROTON_HZ_PER_TESLA,
        "shapes": ", ".join(shape.kind for shape in phantom.shapes),
        "voxel (mm)": " × ".join(map(str, phantom.voxel_size)),
        "variant": result.config["variant"]["name"],
        **{name: pnae[name] for name in ("permittivity", "conductivity", "b1plus")},
        **cost,
    }


if __name__ == "__main__":
    publish("random_phantoms", [measure(int(seed)) for seed in sys.argv[1:] or SEEDS])
