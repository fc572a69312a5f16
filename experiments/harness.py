"""What the experiments share: timed processes, the third-party data, and saved tables."""

import json
import os
import subprocess
import sys
import time
import timeit
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from pifon.io.atomic import write_json
from pifon.io.table import Rows, print_table

Row = dict[str, Any]
ROOT = Path(__file__).resolve().parents[1]
OUTPUTS = ROOT / "outputs"
TEST_DATA = Path(os.environ.get("PIFON_TEST_DATA", ROOT.parent / "shared" / "data"))
# What the third-party files do not say themselves.
TEST_DATA_GEOMETRY = ["--axes", "zyx", "--voxel-size", "2", "--frequency", "64e6"]


def best_of(count: int, function: Callable[[], Any]) -> float:
    """Seconds, after one call that warms up."""
    return min(timeit.repeat(function, number=1, repeat=1 + count)[1:])


def timed(arguments: Sequence[object], expected: int = 0, **environment: str) -> dict[str, float]:
    """Run Python with `arguments`: seconds from start to exit, and peak memory in GB."""
    started = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | environment)
    _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) != expected:
        sys.exit(f"Failed: {arguments}")
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return {"seconds": time.perf_counter() - started, "GB": usage.ru_maxrss * bytes_per_unit / 1e9}


def release_source(commit: str) -> Path:
    """From this repository's history."""
    folder = OUTPUTS / "releases" / commit
    if not (folder / "src").is_dir():
        folder.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", commit, "src", "conf"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder / "src"


def _forget(folder: Path) -> None:
    """A run that resumed would seem faster than it is."""
    for checkpoint in folder.rglob("last.ckpt"):
        checkpoint.unlink()


def train(folder: Path, *overrides: str) -> dict[str, float]:
    """Time a fresh `python -m pifon.train`, and give its PNAE in percent."""
    _forget(folder)
    cost = timed(["-m", "pifon.train", f"output_dir='{folder}'", "overwrite=true", *overrides])
    return pnae_of(folder) | cost


def reconstruct(folder: Path, *arguments: object) -> dict[str, float]:
    """Time a fresh `pifon reconstruct`."""
    _forget(folder)
    return timed(["-m", "pifon", "reconstruct", "--out", folder, "--overwrite", *arguments])


def metrics_of(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "metrics.json").read_text())


def pnae_of(folder: Path) -> dict[str, float]:
    pnae = metrics_of(folder)["pnae"]
    return {key: pnae[key] for key in ("permittivity", "conductivity", "b1plus") if key in pnae}


def publish(name: str, rows: Rows) -> None:
    """Print a table, and save it as outputs/NAME.json."""
    print_table(rows)
    write_json(OUTPUTS / f"{name}.json", {"format_version": 1, "rows": rows})
