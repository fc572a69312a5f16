"""Folders that each release wrote (see make_fixtures.py) open whole."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import pifon

from pifon.io.result import read_result

FINISHED = ["helmholtz", "convection_reaction", "networks", "solved"]


@pytest.fixture(params=[1, 2, 3], ids="format-{}".format)
def version(request):
    return request.param


@pytest.fixture
def commands(version, tmp_path, monkeypatch):
    """Unpacks the folders, and gives the command that wrote each."""
    with zipfile.ZipFile(Path(__file__).with_name(f"format-{version}.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    return json.loads(Path("commands.json").read_text())


def stored(folder, name="conductivity"):
    with h5py.File(f"{folder}/result.h5") as file:
        return file[name][()]


@pytest.mark.parametrize("run", FINISHED)
def test_a_finished_run_is_read_evaluated_and_sampled(commands, version, run):
    maps = read_result(Path(run)).maps
    with h5py.File(f"{run}/result.h5") as file:
        assert file.attrs["format_version"] == version
        assert set(file) - {"tissues", "compartments"} == set(maps.arrays())
        assert len(maps.tissues) == (2 if run == "solved" else 0)
    for name, array in maps.arrays().items():
        np.testing.assert_array_equal(array, stored(run, name))

    assert pifon("evaluate", run, "--labels", "mask.nii") == 0
    header, row = (line.split(",") for line in Path(run, "evaluation.csv").read_text().split()[:2])
    assert float(row[header.index("median")]) == pytest.approx(np.nanmedian(stored(run)))
    assert pifon("predict", run, "--voxel-size", 10, "--out", "again") == 0
    np.testing.assert_allclose(stored("again"), stored(run), rtol=1e-4)


@pytest.mark.parametrize("run", FINISHED)
def test_a_finished_run_is_recognised_as_a_job_and_not_redone(commands, run):
    from pifon.run.config import Config
    from pifon.run.pipeline import run as run_job

    config = Config(**json.loads(Path(run, "run.json").read_text())["configuration"])
    before = Path(run, "result.h5").read_bytes()
    np.testing.assert_array_equal(run_job(config, Path(run)).conductivity, stored(run))
    assert Path(run, "result.h5").read_bytes() == before


@pytest.mark.parametrize("version", [2])
@pytest.mark.parametrize("run", ["solved", "guided", "resampled"])
def test_what_format_2_added_is_read(commands, run):
    maps = read_result(Path(run)).maps
    np.testing.assert_array_equal(maps.conductivity_sd, stored(run, "conductivity_sd"))
    with h5py.File(f"{run}/result.h5") as file:
        assert list(map(list, maps.findings)) == json.loads(file.attrs["findings"])
    assert (maps.registration, maps.departure, maps.region_values) == (None, None, [])
    assert pifon("evaluate", run) == 0
    assert ",low,high" in Path(run, "evaluation.csv").read_text()


@pytest.mark.parametrize("version", [3])
@pytest.mark.parametrize("run", ["solved", "guided", "outlined", "resampled"])
def test_what_format_3_added_is_read(commands, run):
    maps = read_result(Path(run)).maps
    with h5py.File(f"{run}/result.h5") as file:
        for name, item in file.items():
            if isinstance(item, h5py.Group):
                for column in item:
                    assert [row[column] for row in getattr(maps, name)] == list(item[column])
            else:
                np.testing.assert_array_equal(getattr(maps, name), item[()])
        assert maps.warning_codes == json.loads(file.attrs["warning_codes"])
        assert maps.history == json.loads(file.attrs["history"])
        assert all(map(maps.finding, json.loads(file.attrs["finding_codes"])))
        np.testing.assert_array_equal(maps.registration, file.attrs.get("registration"))
    assert len(maps.region_values) == (run == "outlined")


def test_stopped_networks_resume(commands, capsys):
    assert pifon(*commands["stopped-networks"][1:]) == 0
    assert "resumes" in capsys.readouterr().out
    maps = read_result(Path("stopped-networks")).maps
    assert [row["step"] for row in maps.history] == [*range(0, 400, 25), 399]
    assert np.nanmedian(maps.conductivity) == pytest.approx(0.6, rel=0.05)


@pytest.mark.long
@pytest.mark.accuracy
def test_a_stopped_fit_of_the_old_solver_is_kept_and_begun_again(
    commands, version, capsys, wrong_start
):
    old = Path("stopped-solved/checkpoints/last.ckpt").read_bytes()
    assert pifon(*commands["stopped-solved"][1:]) == 0
    assert "so it starts again" in capsys.readouterr().out
    assert Path(f"stopped-solved/checkpoints/format-{version}.ckpt").read_bytes() == old
    assert np.nanmedian(stored("stopped-solved")) == pytest.approx(0.6, rel=0.05)


def test_a_stopped_run_is_refused_for_other_data(commands, capsys):
    Path("b1.nii").write_bytes(Path("labels.nii").read_bytes())
    assert pifon(*commands["stopped-networks"][1:]) == 2
    assert "different configuration or input" in capsys.readouterr().err


@pytest.mark.long
def test_a_sweep_is_summarized_and_its_jobs_are_skipped(commands):
    summary = Path("sweep/summary.csv").read_text()
    Path("sweep/summary.csv").unlink()
    assert pifon("summarize", "sweep") == 0
    assert Path("sweep/summary.csv").read_text() == summary
    printed = subprocess.check_output([sys.executable, "-m", *commands["sweep"]], text=True)
    assert printed.count("this run is finished") == 2
    assert Path("sweep/summary.csv").read_text() == summary
