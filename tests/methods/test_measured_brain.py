"""A measured scan has no truth. What is added to its phase must still come back."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import pifon
from pifon.preprocess.masks import brain

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def folder(third_party):
    return third_party / "philips-brain"


@pytest.fixture(scope="module")
def scan(folder):
    return pifon.load(phase=folder / "dicom", reference=folder / "t1.nii.gz")


def test_the_brain_is_found_in_the_reference_or_the_extra_is_named(scan, folder, monkeypatch):
    drawn = np.load(folder / "regions.npz")["brain"]
    assert 2 * (scan.mask & drawn).sum() / (scan.mask.sum() + drawn.sum()) > 0.93
    monkeypatch.setattr(brain, "is_installed", lambda: False)
    assert any('".[brain]"' in text for text in pifon.load(phase=folder / "dicom").warnings)


@pytest.mark.accuracy
def test_its_map_has_no_stripes_and_follows_its_phase_but_not_a_ramp(scan, folder):
    tissue = np.load(folder / "regions.npz")["tissue"]
    ramp = np.tensordot([0.008, -0.006, 0.005], np.indices(scan.mask.shape), 1)
    maps, altered = (
        pifon.reconstruct(s) for s in (scan, replace(scan, phase=0.7 * scan.phase + ramp))
    )
    values, others = (
        [np.nanmedian(m.conductivity[tissue == n]) for n in (1, 2, 3)] for m in (maps, altered)
    )
    assert 1.2 * values[0] < values[1] < values[2] / 2
    assert np.divide(others, values)[:2] == pytest.approx(0.7, abs=0.07)
    white, found = tissue == 1, np.nan_to_num(maps.conductivity)
    nearby, share = (ndimage.gaussian_filter(v * white, 1)[white] for v in (found, 1.0))
    assert np.abs(found[white] - nearby / share).mean() < 0.025
    assert maps.warning_codes == []
