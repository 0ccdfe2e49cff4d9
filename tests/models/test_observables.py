import numpy as np
import pytest
from scipy.special import ndtr

import rdmc_jax as rd
from tests.cases import assert_within_errors


def test_a_histogram_of_a_moving_packet():
    edges, ts = np.array([-np.inf, 0.0, 0.3, 1.0]), np.array([0.0, 2.0])
    bins = rd.observables.histogram(lambda p, q: q, edges)
    estimate = rd.expectation(rd.models.harmonic(), rd.WavePacket(0, 0.5, hbar=0.7), bins, ts)
    truth = np.diff(ndtr((edges - 0.5 * np.cos(ts)[:, None, None]) / 0.35**0.5))
    assert estimate.value.shape == (2, 1, 3)
    assert_within_errors(estimate, truth)


def test_its_bins_are_numpys_and_keep_a_nan():
    x, edges = np.array([-1, 0, 0.5, 1, 2, 2.5]), [0, 1, 2]
    bins = rd.observables.histogram(lambda p, q: q, edges)
    np.testing.assert_array_equal(bins(x, x).sum(0), np.histogram(x, edges)[0])
    assert np.isnan(bins(x, x * np.nan)).all()
    assert rd.observables.histogram(lambda p, q: q, [-np.inf, np.inf])(x, x).all()
    with pytest.raises(ValueError, match="edges must be finite"):
        rd.observables.histogram(bins, [0, np.nan])
    with pytest.raises(ValueError, match="edges must be two or more numbers that rise"):
        rd.observables.histogram(bins, [1, 0])
    with pytest.raises(ValueError, match="f must return real numbers"):
        rd.observables.histogram(rd.observables.mean_field, edges)(x, x)
