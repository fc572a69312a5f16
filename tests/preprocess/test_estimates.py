from dataclasses import replace

import numpy as np
import pytest
from helpers import CONDUCTIVITY, FREQUENCY, PERMITTIVITY, uniform_scan

from pifon import InputError
from pifon.physics.medium import complex_permittivity
from pifon.preprocess.estimates.local_fits import estimate


@pytest.mark.parametrize("shape", [(60, 60, 1), (30, 30, 30)])
@pytest.mark.parametrize("snr, missing", [(200, 0), (30, 0), (50, 0.8)])
def test_noise_and_medium_are_estimated(shape, snr, missing):
    scan = uniform_scan(shape, (0.003, 0.003, 0.004), snr=snr)
    dropped = np.random.default_rng(1).random(shape) < missing
    found = estimate(replace(scan, phase=np.where(dropped, np.nan, scan.phase)))
    assert found.snr == pytest.approx(snr, rel=0.15)
    true = complex_permittivity(PERMITTIVITY, CONDUCTIVITY, FREQUENCY)
    assert found.eps_c == pytest.approx(true, rel=0.25)


def test_too_few_voxels_are_refused():
    with pytest.raises(InputError, match="Only 64 voxels"):
        estimate(uniform_scan((4, 4, 4)))
