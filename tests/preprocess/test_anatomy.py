"""Masks, shading, registration and fractions, on a drawn head whose answers are known."""

import nibabel
import numpy as np
import pytest
from helpers import FREQUENCY, coordinates
from scans import save_nifti
from scipy.spatial.transform import Rotation

import pifon
from pifon.data.voxels import blocks_of
from pifon.preprocess.anatomy import companions
from pifon.preprocess.anatomy.classes import tissue_fractions
from pifon.preprocess.anatomy.fractions import label_guide
from pifon.preprocess.tools.averaging import Voxels
from pifon.preprocess.tools.bias import bias_field
from pifon.simulate.acquisition import BRIGHTNESS
from pifon.simulate.anatomy import Label, draw_head

FINE = np.stack(coordinates((84, 100, 84), 2.0), -1)  # mm
LABELS = draw_head(FINE, seed=5)
FINE_AFFINE = nibabel.affines.from_matvec(2 * np.eye(3), FINE[0, 0, 0])
AFFINE = nibabel.affines.from_matvec(4 * np.eye(3), FINE[0, 0, 0] + 1)
MOTION = nibabel.affines.from_matvec(Rotation.from_rotvec([0.04, 0, -0.03]).as_matrix(), [3, -2, 1])


def mean(array):
    return blocks_of(array, np.full(3, 2)).mean(-1)


BRAIN = mean(LABELS >= Label.CSF) > 0.5


@pytest.fixture
def phase(tmp_path):
    """A phase with noise in the air, and its image beside it."""
    noise = np.random.default_rng(0).normal(0, 0.02, (2, *BRAIN.shape))
    image = mean(BRIGHTNESS["bssfp"][LABELS] * np.exp(2e-4j * (FINE**2).sum(-1)))
    image += noise[0] + 1j * noise[1]
    save_nifti(tmp_path / "x.nii.gz", np.abs(image), AFFINE)
    save_nifti(tmp_path / "mask.nii", BRAIN, AFFINE)
    return save_nifti(tmp_path / "x_ph.nii.gz", np.angle(image), AFFINE, ImagingFrequency=128)


def csf_error(scan):
    labels = label_guide(scan)
    csf = labels.fractions(Voxels(scan.mask, scan.grid.affine))[
        labels.tissue_of[scan.labels[mean(LABELS == Label.CSF) == 1][0]]
    ]
    return np.abs(csf - mean(LABELS == Label.CSF)[scan.mask]).mean()


@pytest.mark.long
def test_the_image_beside_the_phase_is_found_and_masks_the_brain(phase):
    scan = pifon.load(phase=phase)
    assert any("the magnitude image is taken from" in n and "x.nii.gz" in n for n in scan.notes)
    assert scan.mask[mean(LABELS >= Label.GREY) > 0.9].mean() > 0.995
    assert scan.mask[mean(LABELS == Label.SCALP) > 0.9].mean() < 0.2
    assert not scan.mask[mean(LABELS) == 0].any()
    assert pifon.load(phase=phase, image="none").image is None
    assert pifon.load(phase=phase, magnitude=phase.with_name("x.nii.gz")).image is None


@pytest.mark.long
def test_a_bids_image_is_found(phase):
    phase.with_name("x.nii.gz").rename(phase.with_name("sub-1_part-mag_T2w.nii.gz"))
    renamed = phase.rename(phase.with_name("sub-1_part-phase_T2w.nii.gz"))
    assert pifon.load(phase=renamed, frequency=FREQUENCY).image is not None


@pytest.mark.parametrize("form", ["labels", "fractions", "freesurfer"])
def test_finer_segmentations_become_the_same_fractions(phase, tmp_path, form):
    given = {"labels": save_nifti(tmp_path / "l.nii", LABELS.astype("u1"), FINE_AFFINE)}
    if form == "fractions":
        maps = {k: (k == LABELS).astype("f4") for k in (Label.GREY, Label.WHITE, Label.CSF)}
        given = {form: [save_nifti(tmp_path / f"c{k}.nii", maps[k], FINE_AFFINE) for k in maps]}
    elif form == "freesurfer":
        right = FINE[..., 0] > 0
        parcels = 1001 + 1000 * right + np.random.default_rng(0).integers(170, size=LABELS.shape)
        tissues = [LABELS == Label.WHITE, LABELS == Label.GREY, LABELS == Label.CSF]
        aseg = np.select(tissues, [2 + 39 * right, parcels, 24]).astype("i4")
        given = {"labels": tmp_path / "aparc+aseg.mgz"}
        nibabel.MGHImage(aseg, FINE_AFFINE).to_filename(given["labels"])
    scan = pifon.load(phase=phase, mask=tmp_path / "mask.nii", **given)
    assert csf_error(scan) < 1e-5
    assert len(label_guide(scan).tissues) <= 5


@pytest.mark.long
def test_labels_that_a_program_replaces_lose_their_finer_original(phase, tmp_path):
    labels = save_nifti(tmp_path / "l.nii", LABELS.astype("u1"), FINE_AFFINE)
    scan = pifon.load(phase=phase, labels=labels)
    assert scan.in_xyz().original("labels") is not None
    scan.labels[20, 20, 20] = 9
    assert scan.in_xyz().original("labels") is None


def test_the_reference_is_registered_and_carries_the_labels(phase, tmp_path, monkeypatch):
    moved = MOTION @ FINE_AFFINE
    files = {
        "phase": phase,
        "mask": tmp_path / "mask.nii",
        "reference": save_nifti(tmp_path / "t1.nii", BRIGHTNESS["t1"][LABELS], moved),
        "labels": save_nifti(tmp_path / "l.nii", LABELS.astype("u1"), moved),
    }
    assert csf_error(pifon.load(**files)) < 0.02
    assert csf_error(pifon.load(**files, register="no")) > 0.1

    noise = np.random.default_rng(1).random(LABELS.shape)
    failed = pifon.load(**files | {"reference": save_nifti(tmp_path / "n.nii", noise, moved)})
    assert any(
        "registration of the anatomical image (--reference) failed" in w for w in failed.warnings
    )
    monkeypatch.setattr(companions, "find_spec", lambda name: None)
    assert any('pip install ".[register]"' in text for text in pifon.load(**files).warnings)


def test_a_segmentation_is_refused_as_fractions(phase, tmp_path):
    labels = save_nifti(tmp_path / "l.nii", (100 * LABELS).astype("i2"), FINE_AFFINE)
    with pytest.raises(pifon.InputError, match="must hold probabilities"):
        pifon.load(phase=phase, fractions=[labels])


def test_a_shading_stronger_than_the_contrast_is_found():
    brain, x = LABELS >= Label.CSF, FINE / 70
    shading = np.exp(0.3 * x[..., 0] - 0.5 * (x**2).sum(-1))
    image = np.random.default_rng(0).normal(BRIGHTNESS["bssfp"][LABELS] * shading, 0.015)
    found = bias_field(image, brain, np.full(3, 0.002))[brain]
    assert np.log(found / shading[brain]).std() < 0.1 * np.log(shading[brain]).std()


def classed(intensities):
    return np.transpose(list(tissue_fractions(intensities, np.ones(len(intensities), bool))))


def test_intensities_between_two_tissues_are_partial_volumes():
    rng = np.random.default_rng(0)
    share = rng.uniform(-1, 2, 50_000).clip(0, 1)
    fractions = classed(rng.normal(1 + 2 * share, 0.04))
    assert np.abs(fractions @ np.linalg.lstsq(fractions, share)[0] - share).mean() < 0.015


def test_two_dark_tissues_are_told_apart():
    """As skull and CSF are, whose conductivities are far from each other's."""
    tissue = np.arange(40_000) % 4
    image = np.random.default_rng(0).normal(np.array([0.05, 0.15, 0.55, 0.8])[tissue], 0.02)
    assert np.abs(classed(image) - np.eye(4)[tissue]).mean() < 0.01
