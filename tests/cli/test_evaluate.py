import csv
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from helpers import pifon
from scans import save_nifti
from skimage.morphology import ball, erosion

from pifon import Grid, Maps
from pifon.data.grid import NiftiFrame
from pifon.data.on_grid import as_motion
from pifon.io.result import Result, write_result
from pifon.io.table import to_csv
from pifon.report.tissues import tissue_rows


def maps_of(conductivity):
    shape = conductivity.shape
    return Maps(
        grid=Grid.regular(shape, 0.002), mask=np.ones(shape, bool), conductivity=conductivity
    )


def test_statistics_follow_the_guideline():
    values = np.array([1.0, 2, 3, 10, np.nan, 50]).reshape(3, 2, 1)
    labels = np.array([1, 1, 1, 1, 1, 0]).reshape(3, 2, 1)
    row = tissue_rows(maps_of(values), labels, {"conductivity": np.full((3, 2, 1), 2.0)})[0]
    assert (row["voxels"], row["mean"], row["median"]) == (4, 4, 2.5)
    assert row["std"] == pytest.approx((50 / 3) ** 0.5)
    assert row["iqr"] == 6.5 - 1.5  # Hazen's quartiles
    assert (row["rmse"], row["nrmse"]) == pytest.approx((16.5**0.5, 16.5**0.5 / 2))


def test_the_command_erodes_by_balls_and_scores_against_a_table_or_a_map(tmp_path, capsys):
    x, y, z = np.indices((24, 22, 12))
    labels = 1 + ((x - 9) ** 2 + (y - 11) ** 2 + (z - 3) ** 2 < 50)
    true = labels * 0.5
    estimate = true + np.random.default_rng(0).normal(0, 0.05, true.shape)
    estimate[0, 0, :5] = 30
    write_result(tmp_path / "result.h5", Result(maps_of(estimate), 128e6, {}))
    np.savez(tmp_path / "t.npz", labels=labels, true=true)
    (tmp_path / "t.csv").write_text("label,conductivity,permittivity\n1,0.5,60\n2,1,70\n")

    for truth in (["--tissues", tmp_path / "t.csv"], ["--conductivity", f"{tmp_path}/t.npz:/true"]):
        assert pifon("evaluate", tmp_path, "--labels", f"{tmp_path}/t.npz:/labels", *truth) == 0
        *tissues, overall = csv.DictReader((tmp_path / "evaluation.csv").read_text().splitlines())
        assert len(tissues) == 6
        for row in tissues:
            region = erosion(labels == int(row["label"]), ball(int(row["erosion"])))
            assert float(row["mean"]) == pytest.approx(estimate[region].mean())
        assert float(overall["nrmse"]) == pytest.approx(
            np.linalg.norm(estimate - true) / np.linalg.norm(true)
        )
        assert float(overall["nrmse_99"]) == pytest.approx(
            0.05 / np.sqrt(np.mean(true**2)), rel=0.08
        )
    printed = capsys.readouterr().out
    assert "label 2" in printed and "median" in printed
    assert f"NRMSE over all labels is {float(overall['nrmse']):.3g}." in printed


def test_labels_that_the_run_did_not_have_are_shown_by_their_names(tmp_path, capsys):
    labels = 1 + (np.indices((8, 8, 8), np.uint8)[0] // 4)
    write_result(tmp_path / "result.h5", Result(maps_of(0.5 * labels), 128e6, {}))
    address = save_nifti(tmp_path / "tubes.nii", labels, np.diag([2.0, 2, 2, 1]))
    (tmp_path / "tubes.tsv").write_text("index\tname\n1\tbath\n2\tsaline\n")
    assert pifon("evaluate", tmp_path, "--labels", address) == 0
    lines = capsys.readouterr().out.splitlines()
    assert any(line.split()[:3] == ["bath", "256", "0.5"] for line in lines)


def test_a_result_of_a_later_release_or_none_at_all_is_refused(tmp_path, capsys):
    import h5py

    assert pifon("evaluate", tmp_path) == 2
    with h5py.File(tmp_path / "result.h5", "w") as file:
        file.attrs["format_version"] = 99
    assert pifon("evaluate", tmp_path) == 2
    assert "Upgrade pifon" in capsys.readouterr().err


def test_text_cannot_become_a_formula():
    assert to_csv([{"=a": "=1+1", "b": -1.5}]) == "'=a,b\n'=1+1,-1.5\n"


def test_the_stored_registration_moves_labels_and_predictions(tmp_path):
    """The reference lay 6 mm further along x than the scan."""
    inside, affine = np.indices((20, 20, 20))[0] >= 10, np.diag([2.0, 2, 2, 1])
    frame = NiftiFrame(affine.tolist(), "mm", 1)
    maps = replace(
        maps_of(1.0 + inside),
        grid=Grid(inside.shape, frame.in_metres(), frame),
        registration=as_motion(nibabel.affines.from_matvec(np.eye(3), [-0.006, 0, 0])),
        regions=1 * inside,
        region_values=[
            {"region": 1, "voxels": 9, "conductivity": 2.0}
            | {"conductivity_low": 1.8, "conductivity_high": 2.2}
        ],
    )
    write_result(tmp_path / "result.h5", Result(maps, 128e6, {"variant": {"name": "solved"}}))
    labels = 1 + (np.indices((46, 40, 40), np.uint8)[0] >= 25).astype(np.uint8)
    address = save_nifti(tmp_path / "labels.nii", labels, np.eye(4))

    def means(*words):
        assert pifon("evaluate", tmp_path, "--labels", address, *words) == 0
        *rows, region = csv.DictReader((tmp_path / "evaluation.csv").read_text().splitlines())
        assert (region["region"], region["low"], region["high"]) == ("1", "1.8", "2.2")
        return [float(row["mean"]) for row in rows if row["erosion"] == "0"]

    assert means() == [1, 2] and means("--no-move")[0] > 1.2
    assert pifon("predict", tmp_path, "--like", address, "--out", tmp_path / "t1") == 0
    profile = nibabel.load(tmp_path / "t1/conductivity.nii.gz").get_fdata()[:, 20, 20]
    assert profile[24:27].tolist() == [1, 1.5, 2]
