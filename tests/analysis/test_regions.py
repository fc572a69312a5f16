"""Several files of outlines, their names, an atlas, and the one value of each."""

import csv

import numpy as np
import pytest
from ball import AFFINE, BODY, CONDUCTIVITY, RADIUS, X, Y, Z, load, save
from helpers import pifon as command
from nibabel.affines import from_matvec

import pifon
from pifon.analysis.tables import parts_of, row_of

BALL = np.sqrt((X - 5) ** 2 + Y**2 + Z**2)


def rows_of(maps):
    return {part.name: row_of(part) for part in parts_of(maps)}


def test_outlines_that_overlap_each_keep_all_their_voxels(tmp_path):
    finer = np.kron(X < -4, np.ones((2, 2, 2))).astype(bool)
    halves = AFFINE @ from_matvec(np.eye(3) / 2, np.full(3, -0.25))
    files = [save(tmp_path / "whole.nii", BALL < 4), save(tmp_path / "core.nii", BALL < 2.2)]
    files.append(save(tmp_path / "sub-1_label-far_mask.nii", finer, halves))
    maps = pifon.reconstruct(load(tmp_path, regions=files), overrides=["variant.iterations=3"])
    rows = rows_of(maps)
    sizes = {"whole": BALL < 4, "core": BALL < 2.2, "far": BODY & (X < -4)}
    for name, where in sizes.items():
        assert rows[name]["voxels"] == where.sum()
        assert rows[name]["conductivity"] == pytest.approx(CONDUCTIVITY, rel=0.05)


@pytest.mark.parametrize(
    "table, text",
    [
        ("lesions.tsv", "index\tname\n1\tcore\n2\trim\n"),
        (
            "lesions_LUT.txt",
            "# No. Name R G B A\n0 Unknown 0 0 0 0\n1  core 9 9 9 0\n2\trim 1 2 3 0\n",
        ),
        ("mine.ctab", "1 core 255 0 0 0\r\n2 rim 0 255 0 0\r\n"),
    ],
)
def test_names_come_from_a_table_beside_the_file(tmp_path, table, text):
    (tmp_path / table).write_text(text)
    path = save(tmp_path / "lesions.nii", np.uint8(BALL < 4) * np.uint8(1 + (BALL > 2)))
    scan = load(tmp_path, regions=path, labels=save(tmp_path / "tissues.nii", BODY))
    pifon.reconstruct(scan, "helmholtz", out=tmp_path / "out")
    assert list(rows_of(pifon.read(tmp_path / "out"))) == ["whole mask", "label 1", "core", "rim"]


@pytest.mark.parametrize("option", ["atlas", "regions"])
def test_an_atlas_is_tabulated_and_leaves_the_map_as_it_is(tmp_path, option):
    parcels = np.uint8(BODY * (1 + (X + 13) // 9 + 3 * ((Y + 14) // 10) + 9 * ((Z + 12) // 8)))
    plain, with_atlas = (
        pifon.reconstruct(load(tmp_path, **more), "solved", overrides=["variant.iterations=3"])
        for more in ({}, {option: save(tmp_path / "parcels.nii", parcels)})
    )
    np.testing.assert_array_equal(with_atlas.conductivity, plain.conductivity)
    assert [row["region"] for row in with_atlas.region_values] == np.unique(parcels)[1:].tolist()


def test_evaluate_gives_a_region_the_tables_value_and_the_guidelines_statistics(tmp_path):
    path = save(tmp_path / "lesion.nii", RADIUS < 5)
    out, brief = tmp_path / "out", ["variant.iterations=3", "noise.snr=50"]
    maps = pifon.reconstruct(load(tmp_path, regions=path), overrides=brief, out=out)
    row, values = rows_of(maps)["lesion"], maps.conductivity[RADIUS < 5]
    assert (row["conductivity_mean"], row["conductivity_median"]) == pytest.approx(
        (values.mean(), np.median(values))
    )
    assert command("evaluate", out) == 0
    with (out / "evaluation.csv").open() as file:
        found = next(each for each in csv.DictReader(file) if each["region"] == "1")
    assert (
        float(found["pure_median"]) == row["conductivity"] == maps.region_values[0]["conductivity"]
    )
    for theirs, ours in {"mean": "mean", "std": "sd", "median": "median", "iqr": "iqr"}.items():
        assert float(found[theirs]) == pytest.approx(row[f"conductivity_{ours}"])
