"""Echoes, repeats, phase cycles, complex images, and the faults of a phase."""

import numpy as np
import pytest
from ball import (
    BODY,
    CONDUCTIVITY,
    MAGNITUDE,
    PHASE,
    RADIUS,
    X,
    Y,
    Z,
    load,
    phase_error,
    save,
    wrap,
)

import pifon
from pifon.preprocess.estimates.local_fits import Estimates
from pifon.report.diagnostics import check_sign

B0 = 2 * np.pi * (60 * np.sin(X / 4) + 0.8 * Y * Z)  # rad/s
SPOILED = {"ScanningSequence": "GR", "SequenceVariant": "SP"}


def noise(seed, size=0.003):
    return np.random.default_rng(seed).normal(0, size, BODY.shape)


@pytest.mark.parametrize("bipolar", [0, 1])
@pytest.mark.parametrize("times", [(2, 5, 8, 11), (9.5, 2.2, 4, 17), (3, 5.5, 10)])
def test_echoes_in_any_order_are_extrapolated_to_zero(tmp_path, times, bipolar):
    paths = []
    for number, time in enumerate(times):
        polarity = bipolar * (-1) ** sorted(times).index(time) * (0.3 + 0.05 * X + 0.002 * Y**2)
        phase = wrap(PHASE + B0 * time / 1e3 + polarity + noise(number))
        paths.append(save(tmp_path / f"e{number}_ph.nii", phase, EchoTime=time / 1e3, **SPOILED))
        save(tmp_path / f"e{number}.nii", np.exp(-time / np.where(X > 0, 40, 8)))
    scan = load(tmp_path, phase=paths)
    assert phase_error(scan) < 0.007 and not scan.warnings
    assert np.nanmedian(scan.phase_weight[X > 0]) > 1.5 * np.nanmedian(scan.phase_weight[X < 0])


@pytest.mark.parametrize("hertz", [-130, 80, 150])
def test_unequal_echoes_hold_off_resonance(tmp_path, hertz):
    times = [4, 9, 16, 24]
    stack = [wrap(PHASE + (B0 / 2 + 2 * np.pi * hertz) * time / 1e3) for time in times]
    assert phase_error(load(tmp_path, np.stack(stack, -1), echo_times=times)) < 1e-4


@pytest.mark.parametrize("numbers", [(1, 2, 4, 5, 6), (1, 3, 4, 5), (2, 3, 5)])
def test_a_bipolar_train_may_lack_an_echo(tmp_path, numbers):
    stack = [wrap(PHASE + B0 * 0.002 * n + (-1) ** n * (0.3 + 0.04 * X)) for n in numbers]
    scan = load(tmp_path, np.stack(stack, -1), echo_times=[2 * n for n in numbers])
    assert phase_error(scan) < 1e-4 and not scan.warnings


def steady_state(degrees):
    """At TE = TR / 2, by Bloch's equations: pulses of 30° every 5 ms, in brain and in CSF."""
    turn = 2 * np.pi * (14 * X + 0.9 * Y * Z) * 0.0025
    e1, e2 = (np.exp(-0.0025 / np.where(RADIUS < 5, *t)) for t in ((4, 1), (2, 0.07)))
    m, mz, flip = np.zeros(BODY.shape, complex), np.ones(BODY.shape), np.radians(30)
    for _ in range(2500):
        my, mz = (
            m.imag * np.cos(flip) + mz * np.sin(flip),
            mz * np.cos(flip) - m.imag * np.sin(flip),
        )
        echo = (m.real + 1j * my) * e2 * np.exp(1j * turn)
        m, mz = echo * e2 * np.exp(1j * (turn - np.radians(degrees))), 1 + (mz - 1) * e1**2
    return echo * np.exp(1j * PHASE)


@pytest.mark.parametrize("degrees", [(0, 90, 180, 270), (180, 60, 300)])
@pytest.mark.long
def test_phase_cycles_have_no_bands_whichever_way_they_are_counted(tmp_path, degrees):
    stack = np.stack([steady_state(each) for each in degrees], -1)
    for sign in (1, -1):
        scan = load(tmp_path, stack, phase_increments=[sign * each for each in degrees])
        assert phase_error(scan) < 0.02 and not scan.warnings
    with pytest.raises(pifon.InputError, match="phase-cycled.*--phase-increments"):
        load(tmp_path, stack)
    with pytest.raises(pifon.InputError, match="one for each of the"):
        load(tmp_path, stack, phase_increments=degrees[1:])
    with pytest.raises(pifon.InputError, match="do not fit the cycles of balanced SSFP"):
        load(tmp_path, stack, phase_increments=np.radians(degrees).tolist())


def test_the_bands_of_one_cycle_are_found_and_given_no_weight(tmp_path):
    scan = load(tmp_path, steady_state(180), {"SequenceName": "*tfi3d1"})
    turns = np.abs(14 * X + 0.9 * Y * Z) * 0.005
    at_bands, between = BODY & (np.abs(turns - 0.5) < 0.03), BODY & (turns < 0.05) & (RADIUS < 4)
    assert scan.phase_weight[at_bands].max() < 0.05 * scan.phase_weight[between].min()
    error = (2 * scan.phase - PHASE)[BODY & (np.abs(turns - 0.5) > 0.1)]
    assert np.std(error) < 0.06 and "Bands of balanced SSFP" in scan.warnings[0]


@pytest.mark.parametrize("coil, warned", [("HeadNeck_64", True), ("Body", False)])
def test_a_sidecar_tells_of_a_receive_array(tmp_path, coil, warned):
    sidecar = {"CoilCombinationMethod": "Adaptive Combine", "ReceiveCoilName": coil}
    assert any("receive" in w for w in load(tmp_path, PHASE, sidecar).warnings) == warned


def test_a_fourth_axis_takes_its_echo_times_from_the_option(tmp_path):
    stack = np.stack([wrap(PHASE + B0 * time) for time in (0.002, 0.005)], -1)
    assert phase_error(load(tmp_path, stack, echo_times=[2, 5])) < 1e-6
    with pytest.raises(pifon.InputError, match="Give --echo-times"):
        load(tmp_path, stack)
    with pytest.raises(pifon.InputError, match="one time for each of the 2"):
        load(tmp_path, stack, echo_times=[2])


def test_repeats_of_opposite_polarity_lose_their_ramps_and_some_noise(tmp_path):
    stack = [wrap(PHASE + 3 + (-1) ** n * 0.2 * X + noise(n, 0.02)) for n in range(4)]
    assert phase_error(load(tmp_path, np.stack(stack, -1))) == pytest.approx(0.01, rel=0.1)


def test_a_complex_image_and_its_parts_give_the_transceive_phase(tmp_path):
    image = (1 + (X > 0)) * np.exp(1j * (PHASE + 2.8))
    parts = {
        "real": save(tmp_path / "r.nii", image.real),
        "imaginary": save(tmp_path / "i.nii", image.imag),
    }
    for scan in (load(tmp_path, image), load(tmp_path, **parts)):
        assert scan.transceive and phase_error(scan) < 1e-6
        np.testing.assert_allclose(scan.image, np.abs(image))


@pytest.mark.accuracy
def test_offsets_between_slices_are_fitted_by_solved_and_named_by_the_others(tmp_path, wrong_start):
    stored = PHASE + np.random.default_rng(1).normal(0, 0.1, 24) + noise(0)
    scan = load(tmp_path, stored, labels=tmp_path / "k.nii")
    maps = pifon.reconstruct(scan)
    assert np.nanmean(np.abs(maps.conductivity / CONDUCTIVITY - 1)) < 0.03
    assert any(
        "slices have phase offsets" in w for w in pifon.reconstruct(scan, "helmholtz").warnings
    )
    assert load(tmp_path, PHASE + noise(0, 0.05)).slices is None


@pytest.mark.parametrize("axis", [X, Z])
def test_alternate_slices_are_turned_back(tmp_path, axis):
    scan = load(tmp_path, wrap(PHASE + np.pi * (axis + 0.5)))
    assert phase_error(scan) < 1e-6 and "turned by π" in scan.warnings[0]


def test_an_open_fringe_line_is_named(tmp_path):
    (warning,) = load(tmp_path, wrap(PHASE + np.arctan2(Y + 3.2, X - 2.9))).warnings
    assert "open fringe line" in warning


@pytest.mark.parametrize(
    "sidecar, kind",
    [
        ({"Units": "Hz"}, "a B0 field map"),
        ({"Units": "rad/s"}, "a B0 field map"),
        ({"ImageType": "DERIVED\\FIELD_MAP\\P"}, "a B0 field map"),
        ({"EchoTime1": 0.005, "EchoTime2": 0.007}, "a phase difference"),
        ({"SeriesDescription": "gre_field_mapping"}, "a B0 field map"),
        ({"ImageType": ["ORIGINAL", "M"]}, "a magnitude image"),
        ({"Units": "cm/s"}, "a velocity map"),
    ],
)
def test_what_is_no_rf_phase_is_refused_by_name_unless_the_user_insists(tmp_path, sidecar, kind):
    with pytest.raises(pifon.InputError, match=f"p.nii is {kind}"):
        load(tmp_path, PHASE, sidecar)
    assert kind in load(tmp_path, PHASE, sidecar, phase_units="radians").warnings[0]


def test_one_echo_of_a_field_map_is_refused_with_the_advice_to_give_all(tmp_path):
    with pytest.raises(pifon.InputError, match="give them all"):
        load(tmp_path, PHASE, {"SeriesDescription": "B0map"})
    with pytest.raises(pifon.InputError) as refusal:
        load(tmp_path, PHASE, {"Units": "Hz"})
    assert "give them all" not in str(refusal.value)


@pytest.mark.parametrize(
    "sidecar, warned",
    [
        (SPOILED, True),
        ({"ScanningSequence": ["GR"], "EchoTime": 0.02}, True),
        ({"ScanningSequence": "GR", "SequenceVariant": "SK\\SS"}, False),
        ({"ScanningSequence": "GR", "SeriesDescription": "3D FIESTA"}, False),
        ({"ScanningSequence": "SE", "SequenceVariant": "SK\\SP"}, False),
    ],
)
def test_a_single_gradient_echo_is_warned_of(tmp_path, sidecar, warned):
    assert (
        any("single gradient echo" in w for w in load(tmp_path, PHASE, sidecar).warnings) == warned
    )


def test_an_anatomical_image_is_told_from_a_noisy_b1_map(tmp_path):
    anatomy = MAGNITUDE * (1 + 0.2 * (np.sin(X) * np.sin(Y / 1.5) * np.sin(Z / 2) > 0))
    for magnitude, warned in ((anatomy, True), (MAGNITUDE + noise(0, 0.05), False)):
        scan = load(tmp_path, magnitude=save(tmp_path / "a.nii", magnitude))
        assert any("looks like an anatomical image" in w for w in scan.warnings) == warned


def test_conjugating_is_not_advised_for_a_gradient_echo_or_for_noise(tmp_path):
    with pytest.raises(pifon.InputError, match="Give all the echoes"):
        pifon.reconstruct(load(tmp_path, -PHASE, SPOILED))
    in_noise = np.where(RADIUS < 9, -PHASE, wrap(noise(0, 9)))
    scan = load(tmp_path, in_noise, {"Units": "rad"}, mask=None)
    assert scan.warning_codes[0] == "noise-in-mask"
    negative = Estimates(noise=0.01, peak=1.0, eps_c=50 + 100j, negative=0.9)
    with pytest.raises(pifon.InputError, match=r"only noise\. Give a --mask"):
        check_sign(scan, negative)
    with pytest.raises(pifon.InputError, match="add --conjugate"):
        check_sign(load(tmp_path, -PHASE), negative)
