import numpy as np
import pytest
from helpers import SMALL_HEAD, coordinates

from pifon.simulate.acquisition import _truncated
from pifon.simulate.anatomy import Label, draw_head


def test_the_head_is_seeded_and_has_every_tissue():
    points = np.stack(coordinates((40, 49, 40), 4.0), -1)
    first = draw_head(points, 1)
    np.testing.assert_array_equal(first, draw_head(points, 1))
    assert (first != draw_head(points, 2)).mean() > 0.05
    counts = np.bincount(first.ravel())[Label.SCALP :]
    assert len(counts) == 5 and counts.min() > 0.08 * counts.sum()


def test_k_space_keeps_a_long_wave_in_its_place_and_loses_a_short_one():
    def wave(shape, side, cycles):
        x, y, _ = coordinates(shape, side)
        return np.exp(2j * np.pi * (cycles * x / 18 - y / 12))

    fine = wave((18, 12, 6), 1, 2) + wave((18, 12, 6), 1, 5)
    np.testing.assert_allclose(_truncated(fine, 3), wave((6, 4, 2), 3, 2), atol=1e-9)


@pytest.mark.long
def test_the_scanner_has_the_snr_that_is_asked_for(simulate):
    (noisy, truth), (clean, _) = (simulate(*SMALL_HEAD, f"noise.snr={s}") for s in (40, "null"))
    white = truth.conductivity < 0.35
    assert np.std(2 * (noisy.phase - clean.phase)[white]) == pytest.approx(1 / 40, rel=0.15)
