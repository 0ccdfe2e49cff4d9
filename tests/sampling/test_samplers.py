"""Samplers and their standard errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import rdmc_jax as rd
from rdmc_jax._kernel.sobol import latin_digits, sobol_digits
from tests.cases import assert_covers

H, ALPHA, TS = rd.models.harmonic(), rd.WavePacket(0.3, 1), np.array([0.0, 1.0])
MEAN = np.cos(TS) + 0.3 * np.sin(TS)


def mean_q(**settings):
    return rd.expectation(H, ALPHA, lambda p, q: q[0], TS, method=rd.Full(), **settings)


def test_sobol_points_are_scipys():
    ours = sobol_digits(jnp.arange(1024, dtype=jnp.uint32), 40).T / 2**32
    np.testing.assert_array_equal(ours, qmc.Sobol(40, scramble=False).random(1024))


def test_late_sobol_points_of_many_dimensions_are_scipys():
    dims, first = 2000, 2**18 - 2
    ours = sobol_digits(first + jnp.arange(4, dtype=jnp.uint32), dims).T / 2**32
    engine = qmc.Sobol(dims, scramble=False).fast_forward(first)
    np.testing.assert_array_equal(ours, engine.random(4))


def test_scrambling_keeps_one_point_in_each_box():
    normals, _ = rd.Sobol(2).draw(jax.random.key(3), jnp.arange(0, 512, 2), 2, 512)
    boxes = np.floor(jax.scipy.special.ndtr(normals) * np.array([[32], [8]]))
    assert len(np.unique(boxes, axis=1).T) == 256


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [rd.Random(), rd.Sobol()])
def test_intervals_cover_the_truth(sampler):
    assert_covers(lambda key: mean_q(sampler=sampler, samples=1024, key=key), MEAN)


def test_the_error_of_random_points_is_sigma_over_root_n():
    stderr = mean_q(sampler=rd.Random(), samples=2**14).stderr
    np.testing.assert_allclose(stderr, np.sqrt(0.5 / 2**14), rtol=5 / np.sqrt(2 * 2**14))


@pytest.mark.parametrize("sampler", [rd.Random(), rd.Sobol()])
@pytest.mark.parametrize("samples", [1, 7, 1001])
def test_any_count_runs_and_chunks_change_nothing(sampler, samples):
    whole, pieces = (
        mean_q(sampler=sampler, samples=samples, chunk_size=size) for size in (None, 40)
    )
    assert whole.samples == pieces.samples == samples
    np.testing.assert_allclose(
        [pieces.value, pieces.stderr], [whole.value, whole.stderr], rtol=1e-10
    )
    assert np.isnan(whole.stderr).all() == (samples == 1)


def test_a_grid_reports_its_count_and_that_it_has_no_error():
    estimate = mean_q(sampler=rd.Grid(), samples=1001)
    assert estimate.samples == 31**2
    np.testing.assert_allclose(estimate.value, MEAN, atol=1e-7)
    assert np.isnan(estimate.stderr).all() and "a grid has none" in str(estimate)
    with pytest.warns(rd.AccuracyWarning, match="only 4 points"):
        mean_q(sampler=rd.Grid(), samples=16)


def test_padding_is_stratified_in_each_dimension_and_uncorrelated_between_them():
    count, dims = 256, 400
    seeds = jax.random.bits(jax.random.key(3), (dims, 1), jnp.uint32)
    digits = np.asarray(latin_digits(jnp.arange(count, dtype=jnp.uint32), seeds))
    for bits in (2, 5, 8):
        cells = np.sort(digits[:, : 2**bits] >> (32 - bits), 1)
        np.testing.assert_array_equal(cells, np.tile(np.arange(2**bits), (dims, 1)))
    squares = np.diagonal(np.corrcoef(digits), 1) ** 2
    assert abs(squares.mean() - 1 / (count - 1)) < 4 * squares.std() / np.sqrt(dims - 1)
