"""A region against the other side, and one visit against another."""

import csv
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from helpers import pifon as command
from maps import drawn_head, stored
from scipy.ndimage import binary_erosion

import pifon
from pifon.analysis.change import change_between
from pifon.analysis.sides import with_other_sides
from pifon.data.maps import ErrorParts


@pytest.mark.parametrize("turn, shift", [(0, (0, 0, 0)), (14, (7, -3, 2))])
def test_the_other_side_is_found_however_the_head_lies(turn, shift):
    maps = with_other_sides(drawn_head(turn=turn, shift=shift))
    (row,) = maps.region_values
    assert (row["other_side"], row["ratio"], row["difference"]) == pytest.approx((0.4, 1.75, 0.3))
    assert 1 < row["ratio_low"] < 1.75 < row["ratio_high"]
    assert f"turned by {turn}°" in maps.finding("other-side")


def test_an_error_of_the_level_cancels_in_the_ratio():
    def width(shared):
        maps = drawn_head(lesion=0.0, errors={"region-1": ErrorParts(0.01, shared, 0.01, shared)})
        (row,) = with_other_sides(maps).region_values
        return row["ratio_high"] - row["ratio_low"]

    assert width(0.2) == pytest.approx(width(0.0)) and width(0.0) > 0


def test_there_is_no_other_side_on_the_midline_or_in_a_lopsided_body():
    head = drawn_head()
    x = np.indices(head.mask.shape)[0]
    middle = replace(head, regions=head.mask * (np.abs(x - 21.5) < 3))
    lopsided = replace(head, conductivity=head.conductivity + 1.5 * (x < 18))
    for maps in map(with_other_sides, (middle, lopsided)):
        assert np.isnan(maps.region_values[0]["ratio"])
    assert "not symmetric" in maps.finding("other-side")


def test_a_moved_visit_is_registered_and_its_change_is_the_second_less_the_first(tmp_path):
    before = stored(drawn_head(lesion=0.1), tmp_path / "before")
    after = stored(drawn_head(lesion=0.5, turn=8, shift=(6, -5, 4)), tmp_path / "after")
    assert command("compare", before, after, "--out", tmp_path / "out") == 0
    with (tmp_path / "out/change.tsv").open() as file:
        rows = {row["name"]: row for row in csv.DictReader(file, delimiter="\t")}
    assert float(rows["region 1"]["change"]) == pytest.approx(0.4)
    assert float(rows["region 1"]["low"]) > 0 > float(rows["label 1"]["low"])
    assert (rows["region 1"]["kind"], rows["label 1"]["kind"]) == ("region", "tissue")
    change, first = nibabel.load(tmp_path / "out/change.nii.gz").get_fdata(), pifon.read(before)
    assert np.median(change[binary_erosion(first.regions)]) == pytest.approx(0.4, abs=0.02)
    assert abs(np.median(change[binary_erosion(first.labels == 3)])) < 0.1  # −1.6 if unregistered
    assert "Change from before to after" in (tmp_path / "out/change.html").read_text()
    assert command("compare", before, after, "--out", tmp_path / "out") == 2


def test_a_region_that_only_one_visit_has_is_read_at_the_same_place_in_the_other():
    before, after = drawn_head(lesion=0.0, regions=None), drawn_head(0.5, shift=(9, 0, 0))
    row = change_between(before, after).rows[-1]
    assert (row["outlined_in"], row["change"]) == ("second", pytest.approx(0.5))


def test_another_protocol_gets_a_warning_and_wider_intervals():
    errors = {"tissue-1": ErrorParts(0.002, 0.002, 0.01, 0.02)}
    first = drawn_head(errors=errors)
    other = replace(first, protocol={**first.protocol, "frequency": 64.0})
    alike, unlike = change_between(first, first), change_between(first, other)
    assert not alike.warnings and "128.0 against 64.0" in unlike.warnings[0]
    assert unlike.rows[1]["high"] > 2 * alike.rows[1]["high"] > 0


@pytest.mark.long
@pytest.mark.accuracy
def test_the_patients_raised_white_matter_stands_out_from_the_other_side(third_party):
    head = third_party / "patient-3t"
    files = {"reference": "t1", "labels": "aseg", "regions": "regions", "mask": "fieldmap/mask"}
    phases = sorted(head.glob("fieldmap/scan_e?_ph.nii.gz"))
    maps = pifon.reconstruct(
        pifon.load(phase=phases, **{k: head / f"{v}.nii.gz" for k, v in files.items()})
    )
    truth = np.load(head / "fieldmap/truth.npz")
    raised, other = (
        truth["conductivity"][truth["region"] == n].astype(float).mean() for n in (7, 8)
    )
    row = maps.region_values[6]
    assert row["ratio"] == pytest.approx(raised / other, abs=0.08)
    assert 1 < row["ratio_low"] < raised / other < row["ratio_high"]
    assert maps.legend.labels[2] == "Left-Cerebral-White-Matter"
