"""Each check of the input fires on its fault at several sizes, and on no clean scan."""

import nibabel
import numpy as np
import pytest
from ball import AFFINE, BODY, CONDUCTIVITY, MAGNITUDE, PHASE, RADIUS, X, Y, Z, phase_error, save
from helpers import FREQUENCY
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage

import pifon

SNRS, SEEDS = st.integers(10, 200), st.integers(0, 2**16)
FEW = settings(max_examples=8, phases=[Phase.generate])
MORE = settings(FEW, max_examples=20)
TRAINS = st.sampled_from([(3, 6, 9), (2, 5, 8, 11), (1.5, 3.5, 6, 9, 12, 15)])  # ms
B0 = 30 * (RADIUS / 11) ** 2 + 2 * X + 6 * np.sin(Y / 3)  # Hz


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    return lambda: tmp_path_factory.mktemp("scan")


def noisy(signal, snr, seed):
    noise = np.random.default_rng(seed).normal(0, 1 / snr, (2, *signal.shape))
    return signal + noise[0] + 1j * noise[1]


def train(times, snr, seed, change=lambda signal, ms: signal):
    """Gradient echoes with a T2* of 40 ms, along a fourth axis."""
    echoes = [
        change(BODY * np.exp(1j * (PHASE + 2e-3 * np.pi * B0 * t) - t / 40), t) for t in times
    ]
    return noisy(np.stack(echoes, -1), snr, seed)


def loaded(folder, signal, **options):
    files = {"phase": save(folder / "s.nii", signal), "mask": save(folder / "k.nii", BODY)}
    return pifon.load(frequency=FREQUENCY, **files | options)


@MORE
@given(TRAINS, SNRS, SEEDS, st.sampled_from([0, 0.3, 1.0]))
def test_clean_echoes_raise_nothing(fresh, times, snr, seed, polarity):
    def bipolar(signal, ms):
        return signal * np.exp(1j * polarity * (times.index(ms) % 2 - 0.5) * (1 + X / 20))

    assert loaded(fresh(), train(times, snr, seed, bipolar), echo_times=times).warnings == ()


@FEW
@given(st.integers(30, 200), SEEDS, st.integers(0, 8), st.sampled_from([4, 5]))
def test_late_echoes_that_are_turned_in_part_of_the_body_are_left_out(
    fresh, snr, seed, edge, first
):
    times = 1.5, 3.5, 6, 9, 12, 15
    turned = train(
        times, snr, seed, lambda s, ms: np.where((edge < X) & (ms >= times[first]), -s, s)
    )
    scan = loaded(fresh(), turned, echo_times=times)
    assert scan.warning_codes == ["echoes"] and "6 (15 ms) is left out" in scan.warnings[0]
    assert phase_error(scan) < 2.5 / snr


@FEW
@given(st.integers(30, 200), SEEDS, st.integers(0, 7))
def test_a_turned_echo_among_three_is_told(fresh, snr, seed, edge):
    turned = train((3, 6, 9), snr, seed, lambda s, ms: np.where((edge < X) & (ms == 9), -s, s))
    assert "echoes" in loaded(fresh(), turned, echo_times=(3, 6, 9)).warning_codes


@FEW
@given(TRAINS, st.integers(20, 200), SEEDS, st.integers(0, 1))
def test_swapped_echoes_are_refused_and_reversed_ones_told(fresh, times, snr, seed, first):
    swapped = [*times[:first], times[first + 1], times[first], *times[first + 2 :]]
    with pytest.raises(pifon.InputError, match="wrong order"):
        loaded(fresh(), train(swapped, snr, seed), echo_times=times)
    reverse = loaded(fresh(), train((9, 6, 3), snr, seed), echo_times=(3, 6, 9))
    assert "reverse order" in reverse.warnings[0]


@pytest.mark.long
@FEW
@given(
    st.sampled_from([(1.2, 2.8, 4.4, 6), (1.1, 2.2, 3.3), (1, 2, 3, 4, 5, 6)]),
    st.integers(20, 200),
    SEEDS,
    st.floats(0.15, 0.4),
)
def test_fat_is_seen_and_separated(fresh, times, snr, seed, fraction):
    def with_fat(signal, ms):
        return signal * (1 + fraction * (RADIUS > 8) * (np.exp(-2j * np.pi * 0.435 * ms) - 1))

    scan = loaded(fresh(), train(times, snr, seed, with_fat), echo_times=times)
    assert np.median(scan.fat_fraction[BODY & (RADIUS > 8)]) == pytest.approx(fraction, abs=0.1)


@FEW
@given(SNRS, SEEDS, st.sampled_from([None, 0.8, 1.5]))
def test_a_high_passed_phase_is_told(fresh, snr, seed, width):
    signal = noisy(np.exp(1j * PHASE) * (RADIUS < 13), snr, seed)
    if width:
        signal = signal * np.sign(ndimage.gaussian_filter(signal, width)).conj()
    scan = loaded(fresh(), signal, mask=save(fresh() / "k.nii", RADIUS < 10))
    assert ("flat-phase" in pifon.reconstruct(scan, "helmholtz").warning_codes) == bool(width)


@MORE
@given(
    SNRS,
    SEEDS,
    st.sampled_from(["clean", "constant", "clipped", "offset", "rf_map"]),
    st.floats(0.3, 1),
)
def test_a_b1_map_that_is_constant_clipped_or_offset_is_told(fresh, snr, seed, fault, size):
    folder, true = fresh(), np.round(1000 * np.abs(noisy(MAGNITUDE, snr, seed)))
    values = {
        "clean": true * BODY,
        "constant": 1000 * size * BODY,
        "clipped": BODY * np.minimum(true, np.quantile(true[BODY], 0.7 * size)),
        "offset": true * BODY + round(1500 * size),
        "rf_map": true * BODY + 2048,
    }
    scan = loaded(folder, np.exp(1j * PHASE), magnitude=save(folder / "b1.nii", values[fault]))
    assert [fault in each for each in scan.warnings] == [True] * (fault != "clean")
    if fault in ("clean", "rf_map"):
        np.testing.assert_allclose(scan.magnitude[BODY], true[BODY])


@FEW
@given(SNRS, SEEDS, st.booleans())
def test_a_magnitude_image_is_not_taken_for_a_phase(fresh, snr, seed, is_phase):
    signal = noisy(BODY * np.exp(1j * PHASE), snr, seed)
    counts = np.round(
        (np.angle(signal) + np.pi) * 4095 / (2 * np.pi) if is_phase else 1500 * np.abs(signal)
    )
    if is_phase:
        assert loaded(fresh(), counts).warnings == ()
    else:
        with pytest.raises(pifon.InputError, match="looks like a magnitude image"):
            loaded(fresh(), counts)


@pytest.mark.parametrize(
    "kind", [["DERIVED", "DIXON", "IN_PHASE"], "DERIVED\\OPP_PHASE", ["DERIVED", "W"]]
)
def test_dixons_images_are_no_phases(tmp_path, kind):
    with pytest.raises(pifon.InputError, match="magnitude image of water, fat or both"):
        pifon.load(
            phase=save(tmp_path / "s.nii", 900.0 * BODY, ImageType=kind), frequency=FREQUENCY
        )


@FEW
@given(SNRS, SEEDS, st.sampled_from(["clean", "zero", "noise"]), st.integers(0, 3))
def test_a_dead_transmit_channel_is_named(fresh, snr, seed, fault, dead):
    ways = X, -X, Y, -Y
    channels = np.stack([MAGNITUDE * np.exp((0.1 + 0.1j) * way) for way in ways], -1)
    channels[..., dead] *= fault == "clean"
    channels = noisy(channels, snr, seed)
    channels[..., dead] *= fault != "zero"
    try:
        said = loaded(fresh(), channels, phase_kind="relative").warnings
    except pifon.InputError as error:
        said = [str(error)]
    assert [f"channel {dead + 1} of 4" in each for each in said] == [True] * (fault != "clean")


def test_a_blank_reference_is_named(tmp_path):
    with pytest.raises(pifon.InputError, match="t1.nii is empty"):
        loaded(tmp_path, BODY * np.exp(1j * PHASE), reference=save(tmp_path / "t1.nii", 0 * X))


@pytest.mark.long
@pytest.mark.accuracy
@pytest.mark.parametrize("share, masked", [(0.1, False), (0.33, False), (0.33, True), (0.5, False)])
def test_scattered_nans_leave_the_value_right(tmp_path, wrong_start, share, masked):
    signal = noisy(BODY * np.exp(1j * PHASE), 200, 0)
    signal[np.random.default_rng(0).random(BODY.shape) < share] = np.nan
    scan = loaded(tmp_path, signal, **({} if masked else {"mask": None}))
    maps = pifon.reconstruct(scan, overrides=["variant.permittivity=50"])
    assert np.nanmedian(maps.conductivity) == pytest.approx(CONDUCTIVITY, rel=0.04)
    assert maps.mask.sum() == pytest.approx(BODY.sum(), rel=0.12)


@MORE
@given(
    st.sampled_from([0, 0.01, 4, 12, 30]),
    st.sampled_from([(1, 1), (1, 2), (2, 2), (4, 4)]),
    st.integers(0, 2),
)
def test_a_guides_forms_and_their_codes_are_checked(fresh, shift, codes, axis):
    folder, fine = fresh(), AFFINE @ np.diag([0.5, 0.5, 0.5, 1])
    outline = nibabel.Nifti1Image(np.kron(RADIUS < 3, np.ones((2, 2, 2))).astype("u1"), None)
    outline.set_qform(fine, codes[0])
    outline.set_sform(
        nibabel.affines.from_matvec(np.eye(3), shift * np.eye(3)[axis]) @ fine, codes[1]
    )
    outline.to_filename(folder / "r.nii")
    said = " ".join(loaded(folder, np.exp(1j * PHASE), regions=folder / "r.nii").warnings)
    assert ("template's space" in said) == (codes[0] == 4)
    assert (f"by up to {shift} mm, and the sform is used" in said) == (shift > 1 and codes[0] < 4)


@FEW
@given(st.sampled_from([0, 5, 12.0, 12.5]))
def test_an_outline_must_lie_in_the_body(fresh, place):
    folder, outline = fresh(), np.sqrt(X**2 + (Y - place) ** 2 + Z**2) < 3.5
    scan = loaded(folder, np.exp(1j * PHASE), regions=save(folder / "r.nii", outline))
    assert ["outside the body" in each for each in scan.warnings] == [True] * (place > 11)
