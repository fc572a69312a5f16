"""Write format-N.zip and format-N-keys.json: `make_fixtures.py N`, in an empty folder.

Run it with that format's release installed. The archive leaves out the reports and the plots, which
nothing reads back.
"""

import json
import os
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import nibabel
import numpy as np

SCAN = ["--magnitude", "b1.nii", "--phase", "phase.nii", "--mask", "mask.nii"]
SMALL = ["network.b1.width=16", "network.ep.width=8", "schedule.measured_batch=128"]
SMALL += ["schedule.collocation_batch=64", "schedule.steps=400"]
SOLVED = ["--variant", "solved", "--labels", "labels.nii"]
RECONSTRUCT, TRAIN = ["pifon", "reconstruct", *SCAN], ["pifon.train", "-m", "logger=csv"]
COMMANDS = {
    "helmholtz": [*RECONSTRUCT, "--variant", "helmholtz", "--mat"],
    "convection_reaction": [*RECONSTRUCT, "--variant", "convection_reaction"],
    "networks": [*RECONSTRUCT, *SMALL],
    "solved": [*RECONSTRUCT, *SOLVED],
    "stopped-networks": [*RECONSTRUCT, "--variant", "simplified", *SMALL],
    "stopped-solved": [*RECONSTRUCT, *SOLVED, "variant.iterations=100"],
    "sweep": [*TRAIN, "variant=helmholtz", "phantom.pixels=21", "noise.snr=200,50"],
}
FORMAT = int(sys.argv[1])
if FORMAT >= 2:
    GUIDED = [*RECONSTRUCT, "--image", "image.nii", "--reference", "image.nii", "--register", "no"]
    COMMANDS["guided"] = GUIDED
    COMMANDS["resampled"] = [*COMMANDS["networks"], "variant.resamplings=2"]
    COMMANDS["stopped-solved"] = [*RECONSTRUCT, *SOLVED, "variant.iterations=400"]
if FORMAT >= 3:
    COMMANDS["outlined"] = [*RECONSTRUCT, *SOLVED, "--regions", "regions.nii"]
HASTY = f"import pifon.{'run' if FORMAT == 1 else 'methods'}.checkpoints as c, pifon.cli as m; "
HASTY += "c.SECONDS_BETWEEN = 0.05; m.main()"


def save_scan():
    """A ball of 0.6 S/m and εr 60 at 128 MHz."""
    omega = 2 * np.pi * 128e6
    k = np.sqrt(omega**2 * 4e-7 * np.pi * (8.8541878e-12 * 60 - 0.6j / omega))
    x, y, z = 0.01 * (np.indices((12, 12, 12)) - 5.5)
    r, noise = np.sqrt(x**2 + y**2 + z**2), np.random.default_rng(0).normal(0, 1e-3, (2, *x.shape))
    field = np.sin(k * r) / (k * r) + noise[0] + 1j * noise[1]
    arrays = {
        "b1": abs(field),
        "phase": 2 * np.angle(field),
        "mask": r < 0.056,
        "labels": 1 + (x > 0),
        "regions": (r < 0.03) & (y > 0),
        "image": (r < 0.056) * (100 + 20 * (x > 0) + 1000 * noise[0]),
    }
    for name, array in arrays.items():
        nibabel.Nifti1Image(array.astype("f4"), np.diag([10, 10, 10, 1])).to_filename(f"{name}.nii")
    Path("phase.json").write_text('{"ImagingFrequency": 128}')


def run(name, module, *words):
    words = [*words, *([f"output_dir={name}"] if name == "sweep" else ["--out", name])]
    if name.startswith("stopped"):
        process = subprocess.Popen([sys.executable, "-c", HASTY, *words])
        while not Path(name, "checkpoints/last.ckpt").exists():
            time.sleep(0.01)
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 128 + signal.SIGTERM
    else:
        subprocess.run([sys.executable, "-m", module, *words], check=True)
    return [module, *words]


def released_keys():
    """What the release composes from each choice of each group."""
    from pifon.run.config import CONF_DIR, compose

    def flat(value, key):
        if not isinstance(value, dict):
            return {key: value}
        return {k: v for name in value for k, v in flat(value[name], f"{key}.{name}").items()}

    groups, keys = ["phantom", "variant", "network", "schedule", "noise", "logger"], {}
    for group in groups:
        for path in sorted((CONF_DIR / group).glob("*.yaml")):
            choice = f"{group}={path.stem}"
            keys[choice] = flat(getattr(compose([choice]), group), group)
    rest = compose().model_dump(exclude={*groups, "output_dir"})
    return keys | {"seed=0": {k: v for name in rest for k, v in flat(rest[name], name).items()}}


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    save_scan()
    commands = {name: run(name, *words) for name, words in COMMANDS.items()}
    Path("commands.json").write_text(json.dumps(commands, indent=1))
    left_out = (".html", ".png", ".lock", "multirun.yaml")
    files = [p for p in sorted(Path().rglob("*")) if p.is_file() and not p.name.endswith(left_out)]
    with zipfile.ZipFile(f"format-{FORMAT}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in files:
            archive.write(path)
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in released_keys().items()]
    Path(f"format-{FORMAT}-keys.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
