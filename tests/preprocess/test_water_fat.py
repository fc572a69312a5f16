"""Water and fat are separated without swaps, and their common phase is the transceive phase."""

import numpy as np
import pytest
from ball import BODY, MAGNITUDE, PHASE, RADIUS, X, Y, Z, phase_error, save
from helpers import FREQUENCY
from helpers import pifon as command

import pifon
from pifon.preprocess.anatomy.segmentations import names_of, tissue_of

# A finer spectrum than the product's, as of another fat: ppm from water, and shares.
PEAKS = {-3.80: 0.088, -3.40: 0.628, -3.11: 0.059, -2.67: 0.064, -2.45: 0.059, -1.93: 0.01}
PEAKS |= {-0.45: 0.039, 0.61: 0.053}
FAT = np.select([RADIUS > 8.5, np.hypot(X - 3, Y) < 2, Z > 3], [0.92, 0.5, 0.15], 0.02)
B0 = 300 * np.sin(X / 6) * np.cos(Y / 9) * np.cos(Z / 12)  # Hz
SIX = tuple(1.15 * np.arange(1, 7))  # ms


def scan_of(folder, times, fat=FAT, b0=B0, sign=1, polarity=0.0, snr=60, body=BODY, **options):
    seconds = np.array(times) / 1e3
    spectrum = sum(a * np.exp(sign * 2j * np.pi * ppm * 128 * seconds) for ppm, a in PEAKS.items())
    signal = 1 + np.multiply.outer(fat, spectrum - 1)
    signal *= np.exp(np.multiply.outer(2j * np.pi * b0 - 30 - 40 * (Y > 0), seconds))
    signal *= np.exp(
        1j * np.multiply.outer(polarity * (1 + X / 12), np.arange(len(times)) % 2 - 0.5)
    )
    signal *= (body * MAGNITUDE * np.exp(1j * PHASE))[..., None]
    signal += np.random.default_rng(0).normal(0, 1 / snr, (*signal.shape, 2)) @ [1, 1j]
    files = {"phase": save(folder / "s.nii", signal), "mask": save(folder / "k.nii", body)}
    return pifon.load(frequency=FREQUENCY, echo_times=times, **files | options)


@pytest.mark.long
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("polarity", [0, 0.8])
@pytest.mark.parametrize(
    "times", [SIX, (1.2, 2.8, 4.4, 6.0), (1.3, 2.2, 3.1), (1.1, 2.0, 3.3, 4.1, 5.6)]
)
def test_the_fat_fraction_and_the_phase_are_right_within_300_hz(tmp_path, times, polarity, sign):
    scan = scan_of(tmp_path, times, sign=sign, polarity=polarity)
    errors = np.abs(scan.fat_fraction - FAT)[BODY]
    assert errors.mean() < 0.03 and np.mean(errors > 0.4) < 0.005
    assert phase_error(scan_of(tmp_path, times, sign=sign, polarity=polarity, snr=600)) < 0.03
    assert not scan.warnings
    assert any("water and fat are separated" in note for note in scan.notes)


def test_separate_pieces_with_far_apart_frequencies_are_not_swapped(tmp_path):
    body = BODY & (np.abs(X) > 1)
    scan = scan_of(tmp_path, SIX, b0=280.0 * np.sign(X), body=body)
    assert np.mean(np.abs(scan.fat_fraction - FAT)[body] > 0.4) < 0.005


def test_echoes_without_fat_are_not_separated(tmp_path):
    assert scan_of(tmp_path, SIX, fat=0 * FAT, b0=B0 / 5).fat_fraction is None


@pytest.mark.parametrize("times", [(1.15, 2.3), (2.3, 4.6, 6.9)])
def test_echoes_that_cannot_separate_them_say_what_to_acquire(tmp_path, times):
    scan = scan_of(tmp_path, times, b0=B0 / 10, voxel_size=15)  # as wide as a torso
    assert scan.fat_fraction is None
    assert "six echoes about 1.1 ms apart" in scan.warnings[scan.warning_codes.index("fat")]


@pytest.mark.parametrize("whole", [1, 100, 1000])
def test_a_fat_fraction_is_read_in_any_usual_unit_and_stored(tmp_path, whole):
    fat = save(tmp_path / "f.nii", whole * FAT * BODY)
    phase = save(tmp_path / "s.nii", BODY * np.exp(1j * PHASE))
    words = ["--phase", phase, "--fat-fraction", fat, "--frequency", FREQUENCY]
    assert command("reconstruct", *words, "--variant=helmholtz", "--out", tmp_path / "o") == 0
    np.testing.assert_allclose(pifon.read(tmp_path / "o").fat_fraction[BODY], FAT[BODY])
    (stored := tmp_path / "o/fat_fraction.nii.gz").unlink()
    again = "reconstruct", *words, "--variant=helmholtz", "--out", tmp_path / "o", "--overwrite"
    assert command(*again) == 0 and stored.is_file()
    assert command(*again, "--fat-fraction", stored) == 2  # an input is never replaced
    with pytest.raises(pifon.InputError, match="not the fat image"):
        pifon.load(phase=phase, frequency=FREQUENCY, fat_fraction=save(fat, 3000 * FAT))


def test_totalsegmentators_labels_are_merged_and_named_and_others_are_not():
    pelvis = np.array([0, 20, 21, 25, 65, 68, 75, 76, 80, 81, 88, 89])
    assert tissue_of(pelvis).tolist() == [0, 20, 21, 25, 51, 51, 25, 25, 80, 80, 80, 80]
    names = names_of([*pelvis.tolist(), 50, 117])
    expected = ["urinary_bladder", "vertebrae_C1", "femur_left", "iliopsoas_right"]
    assert [names[n] for n in (21, 50, 75, 89, 117)] == [*expected, "costal_cartilages"]
    assert tissue_of(atlas := np.arange(90)).tolist() == atlas.tolist() and not names_of(atlas)
