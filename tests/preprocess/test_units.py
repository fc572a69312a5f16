import numpy as np
import pytest
from ball import AFFINE, BODY, CONDUCTIVITY, PHASE, conductivity, load, phase_error, save, wrap
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel import Nifti1Image, orientations

import pifon

TURN = 2 * np.pi
SIEMENS = {"Manufacturer": "Siemens"}


def counts(turn, low, offset):
    return (PHASE + offset) % TURN / TURN * turn + low


@pytest.mark.parametrize("units", ["auto", "siemens"])
@pytest.mark.parametrize(
    "stored, air",
    [(2 * counts(4096, -2048, 2).round(), -4096), (counts(4096, 0, 3).round(), 2048)],
    ids=["signed", "unsigned"],
)
@pytest.mark.parametrize("masked", [True, False])
def test_air_that_is_filled_in_is_no_wrap(tmp_path, stored, air, units, masked):
    options = {"phase_units": units} | ({} if masked else {"mask": None})
    scan = load(tmp_path, np.where(BODY, stored, air).astype("i2"), SIEMENS, **options)
    assert conductivity(scan) == pytest.approx(CONDUCTIVITY, rel=0.02)
    assert not scan.warnings


@pytest.mark.parametrize("turn", [1, 2, 3600, 1000, 5555.5, 65536])
def test_any_turn_is_taken_from_the_wraps_or_from_the_option(tmp_path, turn):
    assert phase_error(load(tmp_path, counts(turn, 248, 5.9), SIEMENS)) < 0.01
    assert phase_error(load(tmp_path, counts(turn, 248, 1), SIEMENS, phase_turn=turn)) < 1e-6


def test_two_plausible_units_are_asked_about_and_one_is_warned_of(tmp_path):
    with pytest.raises(pifon.InputError, match="--phase-units .* --phase-turn"):
        load(tmp_path, counts(8192, -400, 0), SIEMENS)
    (warning,) = load(tmp_path, np.degrees(PHASE)).warnings
    assert "read as degrees only because" in warning and "--phase-units" in warning


def test_a_sidecar_that_the_wraps_contradict_is_named(tmp_path):
    scan = load(tmp_path, wrap(PHASE + 2.8), {"Units": "deg"})
    assert phase_error(scan) < 1e-6 and "sidecar gives the phase in degrees" in scan.warnings[0]


VENDORS = [  # turn, lowest value, step, sidecar
    (TURN, -np.pi, None, {}),
    (TURN, 0, None, {"Units": "rad"}),
    (360, -180, None, {}),
    (4096, 0, 1, SIEMENS),
    (8192, -4096, 2, SIEMENS | {"Units": "rad"}),
    (8192, -4096, None, SIEMENS),
    (1000 * TURN, -1000 * np.pi, 1, {"Manufacturer": "GE"}),
    (1000 * TURN, -1000 * np.pi, None, {"Manufacturer": "Philips"}),
    (4096, 0, 1, {"Manufacturer": "Philips"}),
    (4096, 0, 1, {}),
    (65536, -32768, 1, {}),
]


@pytest.mark.long
@settings(max_examples=120)
@given(
    vendor=st.sampled_from(VENDORS),
    offset=st.floats(0, TURN),
    air=st.sampled_from(["noise", "zero", "lowest", "middle", "nan", "field"]),
    kind=st.sampled_from(["f4", "f8", "i4"]),
    order=st.permutations(range(3)),
    flips=st.tuples(*[st.sampled_from([1, -1])] * 3),
)
def test_any_stored_phase_is_read_rightly_or_refused(
    tmp_path_factory, vendor, offset, air, kind, order, flips
):
    folder, (turn, low, step, sidecar) = tmp_path_factory.mktemp("p"), vendor
    noise = np.random.default_rng(0).uniform(low, low + turn, BODY.shape)
    fills = {"noise": noise, "zero": 0, "lowest": low, "middle": low + turn / 2, "nan": np.nan}
    stored = np.where(BODY, counts(turn, low, offset), fills.get(air, counts(turn, low, offset)))
    if step:
        stored = step * np.floor(stored / step)
    stored = stored.astype(kind if kind != "i4" or (step and air != "nan") else "f4")
    turned = Nifti1Image(stored, AFFINE, dtype=stored.dtype).as_reoriented(np.c_[order, flips])
    path = save(folder / "p.nii", np.asarray(turned.dataobj), turned.affine, **sidecar)
    try:
        scan = load(folder, phase=path)
    except pifon.InputError as error:
        assert "unit of a phase" in str(error) and "--phase-turn" in str(error)
        assert air != "noise" and np.ptp(stored[BODY]) < turn / 2  # nothing showed the turn
    else:
        assert scan.phase.shape == orientations.apply_orientation(BODY, np.c_[order, flips]).shape
        assert phase_error(scan.in_xyz()) < 0.01
