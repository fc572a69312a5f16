"""What a file is, and what must not be combined with it."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from ball import AFFINE, BODY, MAGNITUDE, PHASE, RADIUS, X, Y, Z, load, save, wrap
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

import pifon
from pifon.io.kinds import family_of, is_of_an_array, kind_of
from pifon.io.sidecar import read_sidecar

SPIN_ECHO = {"ScanningSequence": "SE"}
SPOILED = {"ScanningSequence": "GR", "SequenceVariant": "SP"}
SHELLS = np.select([RADIUS < 5, RADIUS < 8, BODY], [1, 2, 3]).astype("u1")


def test_real_sidecars_are_understood(third_party, tmp_path):
    """The expected answers are model-labelled, from the series' names and the vendors' terms."""
    sidecars = json.loads((third_party / "sidecars.json").read_text())
    table = Path(__file__).with_name("sidecar_kinds.tsv").read_text().splitlines()
    expected = {row[0]: row[1:] for row in csv.reader(table[1:], delimiter="\t")}
    found = {}
    for name, content in sidecars.items():
        (tmp_path / "x.json").write_text(json.dumps(content))
        sidecar = read_sidecar(tmp_path / "x.nii")
        assert not sidecar.problems
        kind, coils = kind_of(sidecar, alone=False), "array" if is_of_an_array(sidecar) else "-"
        found[name] = [family_of(sidecar), kind.part, coils]
    assert found == expected


@pytest.mark.parametrize(
    "sidecar, holds_b0",
    [
        ({"ScanningSequence": "GR", "SequenceVariant": "SS", "PulseSequenceName": "FFE"}, True),
        ({"ScanningSequence": "GR", "SequenceVariant": "SS", "RepetitionTime": 0.69}, True),
        ({"ScanningSequence": "GR", "SequenceVariant": "SS", "PulseSequenceName": "B-FFE"}, False),
        ({"ScanningSequence": "EP", "SequenceVariant": "SK\\SS"}, True),
        ({"ScanningSequence": "EP", "SequenceVariant": "SP", "SequenceName": "*epse2d1"}, False),
    ],
)
def test_the_sequence_decides_whether_one_echo_will_do(tmp_path, sidecar, holds_b0):
    assert any("holds B0" in w for w in load(tmp_path, PHASE, sidecar).warnings) == holds_b0


def test_phases_that_differ_are_not_averaged_whatever_their_sidecars_say(tmp_path):
    coils = [wrap(PHASE / 2 - 0.15 * np.sqrt((X - at) ** 2 + Y**2 + Z**2)) for at in (-13, 13)]
    with pytest.raises(pifon.InputError, match="--combine-coils"):
        load(tmp_path, np.stack(coils, -1), SPIN_ECHO)
    echoes = [wrap(PHASE + 0.005 * n * RADIUS**2) for n in (1, 2)]
    paths = [
        save(tmp_path / f"{n}.nii", e, EchoTime=0.004, **SPOILED) for n, e in enumerate(echoes)
    ]
    with pytest.raises(pifon.InputError, match="Give --echo-times"):
        load(tmp_path, phase=paths)


@pytest.mark.parametrize(
    "key, values, cause",
    [
        ("PatientID", "ab", "different patients"),
        ("StudyInstanceUID", "12", "different studies"),
        ("CoilString", ["H1", "H2"], "receive coils can be combined only"),
        ("ImagingFrequency", [123.2, 127.7], "different scanners"),
        ("ScanningSequence", ["SE", "GR"], "different sequences"),
    ],
)
def test_phases_whose_sidecars_differ_are_not_averaged(tmp_path, key, values, cause):
    paths = [save(tmp_path / f"{n}.nii", PHASE, **{key: v}) for n, v in enumerate(values)]
    with pytest.raises(pifon.InputError, match=cause):
        load(tmp_path, phase=paths)


def test_an_option_that_contradicts_a_sidecar_is_told(tmp_path):
    paths = [save(tmp_path / f"{n}.nii", PHASE, EchoTime=n / 500, **SPOILED) for n in (1, 2)]
    assert not load(tmp_path, phase=paths, echo_times=[2, 4]).warnings
    assert "is 4 ms, but the 5 ms" in load(tmp_path, phase=paths, echo_times=[2, 5]).warnings[0]
    parts = [save(tmp_path / f"x_part-{part}_T2w.nii", PHASE) for part in ("real", "imag")]
    with pytest.raises(pifon.InputError, match="given as the real part, but is an imaginary"):
        load(tmp_path, real=parts[1], imaginary=parts[0])
    image = save(tmp_path / "sub-1_acq-anat_TB1TFL.nii", MAGNITUDE, SeriesDescription="tfl_b1map")
    assert "looks like an anatomical image" in load(tmp_path, magnitude=image).warnings[0]


def test_a_dangling_link_is_told(tmp_path):
    (tmp_path / "p.json").symlink_to("absent.json")
    assert "p.json is a dangling link, and has no content" in load(tmp_path).warnings[0]
    (tmp_path / "q.nii").symlink_to("absent.nii")
    with pytest.raises(pifon.InputError, match="dangling link"):
        load(tmp_path, phase=tmp_path / "q.nii")


def test_fractions_may_lie_along_a_fourth_axis_but_hold_no_segmentation(tmp_path):
    stack = save(tmp_path / "f.nii", np.float32(SHELLS[..., None] == [1, 2, 3]))
    np.testing.assert_array_equal(load(tmp_path, fractions=stack).labels, SHELLS)
    with pytest.raises(pifon.InputError, match=r"pveseg\.nii is a segmentation"):
        load(tmp_path, fractions=[stack, save(tmp_path / "pveseg.nii", SHELLS)])


def test_thousands_of_labels_are_refused_by_any_variant(tmp_path):
    labels = save(tmp_path / "l.nii", np.arange(BODY.size, dtype="i4").reshape(BODY.shape))
    with pytest.raises(pifon.InputError, match=r"5,\d+ labels"):
        pifon.reconstruct(load(tmp_path, labels=labels), "helmholtz")


def test_complex_numbers_of_one_size_give_a_map(tmp_path):
    size = 1 + 1e-7 * np.random.default_rng(0).random(BODY.shape)
    scan = load(tmp_path, (size * np.exp(1j * PHASE))[5:-5, 5:-5, 5:-5], mask=None, magnitude=None)
    for variant in ("helmholtz", "solved"):
        maps = pifon.reconstruct(scan, variant)
        assert np.nanmedian(maps.conductivity) == pytest.approx(0.8, rel=0.15)


@pytest.mark.parametrize("registers", [True, False])
def test_a_mask_follows_the_reference_from_any_grid_or_is_told_of(tmp_path, registers):
    blobs = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=BODY.shape), 1.5)
    image, t1 = (BODY * (2 + sign * np.tanh(30 * blobs)) for sign in (1, -1))
    turn = from_matvec(Rotation.from_rotvec([0.05, 0, 0]).as_matrix(), [6, -9, 8]) @ AFFINE
    swapped = turn @ from_matvec(np.eye(3)[[1, 0, 2]], [-3] * 3)
    scan = load(
        tmp_path,
        image=save(tmp_path / "i.nii", image),
        reference=save(tmp_path / "t1.nii", t1, turn),
        mask=save(tmp_path / "b.nii", np.pad(BODY, 3).swapaxes(0, 1), swapped),
        register="auto" if registers else "no",
    )
    assert (np.mean(BODY[scan.mask]) > 0.97) == registers
    assert any("of the mask lies in the air" in w for w in scan.warnings) != registers
