"""Which variant `auto` takes."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import BRIEF, INCLUSION, SMALL_HEAD, chosen_by_auto, uniform_scan
from layers import layered_cylinder

import pifon
from pifon.methods.auto import is_detailed
from pifon.preprocess.tools.unwrap import unwrap
from pifon.report.metrics import pnae
from pifon.run.pipeline import task_for

GEOMETRY = {"axes": "zyx", "voxel_size": 2, "frequency": 64e6}


@pytest.fixture(scope="module")
def rings():
    radii = [0.019, 0.037, 0.05, 0.068]
    scan, *truth = layered_cylinder(radii, [72, 40, 78, 48], [1.25, 0.3, 1.65, 0.45], 298e6, 0.0015)
    return replace(scan, phase=unwrap(scan.phase, scan.mask)), *truth


@pytest.mark.long
@pytest.mark.accuracy
def test_rings_that_are_as_rough_as_a_head_get_the_networks(rings):
    scan, permittivity, conductivity = rings
    assert is_detailed(task_for(scan, 0))
    maps = pifon.reconstruct(scan)
    assert pnae(maps.permittivity[scan.mask], permittivity) < 2.5
    assert pnae(maps.conductivity[scan.mask], conductivity) < 4
    assert maps.warning_codes == ["few-slices"]


@pytest.mark.long
def test_simplified_says_when_the_interfaces_are_too_strong_for_it(rings):
    def warned(scan):
        maps = pifon.reconstruct(scan, "simplified", overrides=["schedule.steps=600"])
        return any("variant=generalized" in warning for warning in maps.warnings)

    assert warned(rings[0]) and not warned(uniform_scan(snr=30))


def test_a_smooth_phantom_gets_the_networks_only_with_its_b1_map(simulate):
    scan = simulate(*INCLUSION)[0]
    assert chosen_by_auto(scan) == "generalized"
    assert chosen_by_auto(replace(scan, magnitude=None)) == "solved"
    assert chosen_by_auto(replace(uniform_scan((20, 18, 2)), magnitude=None)) == "generalized"


@pytest.mark.long
def test_a_noisy_head_gets_solved(simulate):
    ideal = ["phantom=head", "phantom.seed=3", "phantom.voxel_size=5", "phantom.slices=20"]
    for scan, _ in (simulate(*ideal, "noise.snr=30"), simulate(*SMALL_HEAD, "noise.snr=30")):
        assert chosen_by_auto(scan) == "solved"


@pytest.mark.long
def test_a_third_partys_head_with_its_b1_map_gets_solved(third_party):
    path = third_party / "brain-snr100.h5"
    scan = pifon.load(magnitude=f"{path}:/magnitude", phase=f"{path}:/phase", **GEOMETRY)
    assert chosen_by_auto(scan) == "solved"


@pytest.mark.parametrize(
    "head, name",
    [("helmet-3t", "body_coil"), ("healthy-15t", "scan2"), ("patient-3t/fieldmap", "scan_e1")],
)
def test_a_heads_bare_phase_gets_solved(third_party, head, name):
    files = {"phase": f"{name}_ph.nii.gz", "mask": "mask.nii.gz"}
    scan = pifon.load(image="none", **{key: third_party / head / f for key, f in files.items()})
    assert chosen_by_auto(scan) == "solved"


def test_a_run_that_resumes_keeps_the_variant_that_it_began_with(tmp_path, monkeypatch):
    scan = replace(uniform_scan(snr=100), magnitude=None)
    with monkeypatch.context() as patch:  # as release 0.3.0 chose
        patch.setattr("pifon.methods.auto._by_inputs", lambda _: None)
        first = pifon.reconstruct(scan, overrides=BRIEF, out=tmp_path)
    (tmp_path / "result.h5").unlink()
    again = pifon.reconstruct(scan, overrides=BRIEF, out=tmp_path)
    assert "residual" in again.history[0]
    np.testing.assert_array_equal(first.conductivity, again.conductivity)
