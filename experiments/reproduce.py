"""The paper's four experiments as Hydra multiruns, collected beside the paper's figures."""

import io
import json
import subprocess
import sys
from collections import defaultdict
from contextlib import redirect_stdout
from typing import Any

import numpy as np
from harness import OUTPUTS, TEST_DATA, metrics_of, publish
from joblib import Parallel, delayed
from matplotlib.figure import Figure

import pifon
from pifon.report.metrics import pnae

FOLDER = OUTPUTS / "reproduce"
SEEDS = "seed=11,12,13"  # the defaults were chosen on seeds 0 to 6
SWEEPS = {
    "mie": "experiment=mie variant=generalized,simplified",
    "cylinder": "experiment=cylinder",
    "cylinder-helmholtz": "experiment=cylinder_helmholtz",
    "cylinder-convection": "experiment=cylinder_convection_reaction",
    "noise": "experiment=snr_sweep",
    "missing": "experiment=missing_sweep",
}
QUANTITIES = {"permittivity": "εr", "conductivity": "σ", "b1plus": "B1+"}
# PNAE of εr, σ and B1+ in percent, by sweep, variant, peak SNR and share of the voxels missing.
PAPER = {
    ("mie", "generalized", 200, 0): (1.80, 1.11, 0.20),
    ("mie", "simplified", 200, 0): (3.96, 9.67, 0.22),
    ("cylinder", "generalized", 200, 0): (4.84, 3.20, 0.25),
    ("cylinder-helmholtz", "helmholtz", 200, 0): (None, 51.80, None),
    ("cylinder-convection", "convection_reaction", 200, 0): (None, 11.28, None),
    ("noise", "simplified", 200, 0): (2.56, 4.00, 0.15),
    ("noise", "simplified", 100, 0): (2.64, 4.10, 0.17),
    ("noise", "simplified", 50, 0): (2.47, 4.01, 0.24),
    ("noise", "simplified", 20, 0): (2.56, 3.96, 0.49),
    ("missing", "simplified", 50, 0.2): (2.41, 3.94, 0.26),
    ("missing", "simplified", 50, 0.5): (2.49, 4.09, 0.32),
    ("missing", "simplified", 50, 0.8): (2.77, 4.06, 0.57),
    ("missing", "simplified", 50, 0.9): (7.22, 7.58, 2.69),
}


def sweep(name: str, extra: list[str]) -> None:
    command = [sys.executable, "-m", "pifon.train", "-m", "hydra/launcher=local", "overwrite=true"]
    overrides = [*SWEEPS[name].split(), SEEDS, f"output_dir='{FOLDER / name}'", *extra]
    subprocess.run([*command, *overrides], check=True)


def collect() -> list[dict[str, Any]]:
    """The median over the seeds for each of the paper's cells."""
    runs = defaultdict(list)
    for record in FOLDER.glob("*/*/run.json"):
        config = json.loads(record.read_text())["configuration"]
        folder = record.parent
        noise = config["noise"]
        key = folder.parent.name, config["variant"]["name"], noise["snr"], noise["missing"]
        runs[key].append(metrics_of(folder))

    rows = []
    for key, published in PAPER.items():
        row: dict[str, Any] = dict(zip(("sweep", "variant", "SNR", "missing"), key, strict=True))
        for (name, symbol), paper in zip(QUANTITIES.items(), published, strict=True):
            errors = [metrics["pnae"][name] for metrics in runs[key] if name in metrics["pnae"]]
            row |= {symbol: float(np.median(errors)) if errors else None, f"{symbol} paper": paper}
        rows.append(row | {"coverage": runs[key][0]["coverage"], "seeds": len(runs[key])})
    return rows


def plot(rows: list[dict[str, Any]]) -> None:
    figure = Figure((10, 5.5), dpi=90, layout="constrained")
    sweeps = [("noise", "SNR", "Peak SNR"), ("missing", "missing", "Share of the voxels missing")]
    for panels, (name, key, label) in zip(figure.subplots(2, 3), sweeps, strict=True):
        cells = [row for row in rows if row["sweep"] == name]
        for axes, symbol in zip(panels, QUANTITIES.values(), strict=True):
            for column, style, who in (
                (f"{symbol} paper", "s--", "paper"),
                (symbol, "o-", "pifon"),
            ):
                axes.plot([c[key] for c in cells], [c[column] for c in cells], style, label=who)
            axes.set(xlabel=label, ylabel=f"PNAE of {symbol} (%)", ylim=(0, None))
    figure.axes[0].legend()
    figure.savefig(OUTPUTS / "reproduce.png")


def uniform_errors(seed: int) -> dict[str, float]:
    """A third party's uniform phantom at 1.5 T, with one draw of noise at a peak SNR of 100."""
    path = TEST_DATA / "homogeneous-phantom-15t.h5"
    geometry = {"axes": "zyx", "voxel_size": 2, "frequency": 64e6, "phase_kind": "transmit"}
    scan = pifon.load(magnitude=f"{path}:/tx_sens", phase=f"{path}:/tx_phase", **geometry)
    with redirect_stdout(io.StringIO()):
        maps = pifon.reconstruct(scan, seed=seed, overrides=["noise.snr=100"])
    errors = pnae(maps.permittivity[maps.mask], 80.0), pnae(maps.conductivity[maps.mask], 0.5)
    return {"seed": seed, "εr": errors[0], "σ": errors[1]}


if __name__ == "__main__":
    for name in SWEEPS:
        sweep(name, sys.argv[1:])
    table = collect()
    publish("reproduce", table)
    plot(table)
    if TEST_DATA.is_dir():
        draws = Parallel(n_jobs=-1)(delayed(uniform_errors)(seed) for seed in range(11, 21))
        worst = {"seed": "worst"} | {key: max(row[key] for row in draws) for key in ("εr", "σ")}
        publish("reproduce-uniform", [*draws, worst])
