"""A bottle of saline with tubes in it, from a finer grid, and from another solver."""

import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from helpers import INCLUSION, SMALL_HEAD
from scans import save_nifti, wrap
from scipy import ndimage

import pifon
from pifon.io.result import read_result
from pifon.preprocess.tools.compartments import compartments

pytestmark = pytest.mark.long

BOTTLE = ["phantom=saline", "phantom.tubes=[0.2,1.6]", "phantom.length=88", "phantom.diameter=128"]
BOTTLE += ["phantom.tube_diameter=40", "phantom.acquisition.b1_map=1", "noise.snr=200"]
BOTTLE += ["phantom.acquisition.b1_map_snr=200"]
LIQUIDS = [0.2, 0.45, 1.6]


def values(maps):
    return sorted(row["conductivity"] for row in maps.compartments)


def holds(maps):
    rows = sorted(maps.compartments, key=lambda row: row["conductivity"])
    pairs = zip(rows, LIQUIDS, strict=True)
    return all(row["conductivity_low"] < true < row["conductivity_high"] for row, true in pairs)


@pytest.mark.accuracy
def test_each_compartment_gets_its_value_with_no_labels(simulate, tmp_path):
    scan = simulate(*BOTTLE)[0]
    maps = pifon.reconstruct(scan, out=tmp_path)
    assert values(maps) == pytest.approx(LIQUIDS, abs=0.07) and holds(maps)
    assert maps.compartments[0]["permittivity"] == pytest.approx(78, rel=0.12)
    assert np.std(maps.conductivity[compartments(scan.mask) == 1]) < 0.04 and not maps.warnings
    assert read_result(tmp_path).maps.compartments == maps.compartments
    assert "<h2>Compartments</h2>" in (tmp_path / "report.html").read_text()


@pytest.mark.accuracy
def test_the_phase_alone_is_less_certain_unless_the_permittivity_is_given(simulate):
    scan = replace(simulate(*BOTTLE)[0], magnitude=None)
    water = pifon.reconstruct(scan, overrides=["variant.permittivity=78"])
    unknown = pifon.reconstruct(scan)
    assert values(water) == pytest.approx(LIQUIDS, abs=0.08) and holds(unknown)
    assert unknown.compartments[0]["conductivity_std"] > water.compartments[0]["conductivity_std"]
    assert "B1+ map" in dict(unknown.findings)["|B1+|"]


def test_handedness_is_told_where_contrast_shows_it(simulate):
    scan = simulate(*INCLUSION, "phantom.phase_kind=transceive")[0]
    for each, is_told in ((scan, False), (scan.moved(scan.grid, lambda array: array[::-1]), True)):
        assert any("mirrored" in w for w in pifon.reconstruct(each, "solved").warnings) == is_told


def saved(folder, scan):
    """With a phase of noise where there is no liquid, and a tube that is dim."""
    affine, parts = np.diag([1e3, 1e3, 1e3, 1]) @ scan.grid.affine, compartments(scan.mask)
    noise = np.random.default_rng(0).uniform(-np.pi, np.pi, scan.mask.shape)
    image = np.where(scan.mask, scan.image * np.where(parts == 2, 0.25, 1), 0.01 * np.abs(noise))
    save_nifti(folder / "se.nii", image, affine)
    phase = np.where(scan.mask, wrap(2 * scan.phase + 3), noise)
    save_nifti(folder / "se_ph.nii", phase, affine, ImagingFrequency=128)
    return folder / "se_ph.nii", affine, parts


def test_the_mask_has_every_liquid_and_no_wall(simulate, tmp_path):
    scan = simulate(*BOTTLE)[0]
    phase, affine, parts = saved(tmp_path, scan)
    whole = save_nifti(tmp_path / "k.nii", ndimage.binary_fill_holes(scan.mask), affine)
    for found in (pifon.load(phase=phase), pifon.load(phase=phase, mask=whole)):
        assert compartments(found.mask).max() == 3 and not found.warnings
        assert all(found.mask[parts == n].mean() > 0.9 for n in (1, 2, 3))
        assert not found.mask[~scan.mask].any()
        assert np.nanstd(found.phase - scan.phase) < 0.01


def test_what_the_mask_leaves_out_is_told(simulate, tmp_path):
    scan = simulate(*BOTTLE)[0]
    phase, affine, parts = saved(tmp_path, scan)
    labels = save_nifti(tmp_path / "l.nii", np.where(scan.mask, parts, 9).astype("u1"), affine)
    assert "leaves out most of label 9" in pifon.load(phase=phase, labels=labels).warnings[0]
    bath = save_nifti(tmp_path / "k.nii", parts == 1, affine)
    assert any("voxels that give signal" in n for n in pifon.load(phase=phase, mask=bath).notes)


@pytest.mark.accuracy
def test_a_slab_near_the_end_has_one_level_with_any_ramp(third_party, tmp_path, wrong_start):
    folder, found = third_party / "saline-3t", []
    image, phase = (nibabel.load(folder / f"scan{end}.nii.gz") for end in ("", "_ph"))
    image, phase = image.slicer[..., 52:62], phase.slicer[..., 52:62]
    truth = np.load(folder / "truth.npz")
    bath, true = truth["liquid"][..., 52:62] == 1, truth["conductivity"][..., 52:62]
    sidecar = json.loads((folder / "scan_ph.json").read_text()) | {"MRAcquisitionType": "2D"}
    save_nifti(tmp_path / "s.nii", image.get_fdata(), image.affine)
    for ramp in ([0, 0, 0.01], [0.008, 0, -0.006]):
        stored = phase.get_fdata() * np.pi / 4096 + np.indices(bath.shape).T.dot(ramp).T
        path = save_nifti(tmp_path / "s_ph.nii", wrap(stored + 1), image.affine, **sidecar)
        maps = pifon.reconstruct(pifon.load(phase=path), overrides=["variant.permittivity=78"])
        found.append(np.median(maps.conductivity[bath]))
        assert np.mean((np.abs(maps.conductivity - true) < 2 * maps.conductivity_sd)[bath]) > 0.85
    assert found[0] == pytest.approx(found[1], rel=0.03)
    assert found[0] == pytest.approx(np.median(true[bath]), rel=0.3)


def test_a_receive_arrays_phase_is_told_from_the_data_and_covered(simulate):
    scan, truth = simulate(*SMALL_HEAD, "phantom.labels=true")
    foreign = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=scan.mask.shape), 5)
    maps = pifon.reconstruct(replace(scan, phase=scan.phase + 0.125 * foreign / foreign.std()))
    assert any("receive" in warning for warning in maps.warnings)
    covered = np.abs(maps.conductivity - truth.conductivity) < 2 * maps.conductivity_sd
    assert covered[scan.mask].mean() > 0.8
    assert not any("receive" in warning for warning in pifon.reconstruct(scan).warnings)
