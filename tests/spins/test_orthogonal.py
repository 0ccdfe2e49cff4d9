"""What orthogonal arrays sum exactly, and whether their standard errors can be trusted."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rdmc_jax as rd
from rdmc_jax._kernel.orthogonal import designed_columns
from tests.spins.classical import along_x, couplings


def signs(count, rows, key=0, blocks=2):
    index = np.arange(rows * blocks)
    drawn = rd.Orthogonal(blocks).draw(jax.random.key(key), index, 2 * count, len(index))
    return np.asarray(drawn.normals).reshape(2 * count, rows, blocks).transpose(2, 0, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "rows"), [(1, 64), (8, 64), (13, 128), (32, 256), (150, 2048)])
def test_each_block_sums_the_terms_of_degree_1_and_2(count, rows):
    for block in signs(count, rows):
        assert not block[:, :16].sum(1).any()
        np.testing.assert_array_equal(block @ block.T, rows * np.eye(2 * count))


@pytest.mark.parametrize(("count", "rows"), [(8, 2**11), (16, 2**14)])
def test_long_blocks_sum_the_terms_of_degree_3_and_4(count, rows):
    for columns in designed_columns(2 * count)[0] % rows:
        sums = [a ^ b for a, b in itertools.combinations([0, *columns], 2)]
        assert len({0, *sums}) == len(sums) + 1


def test_a_default_block_of_five_spins_holds_every_start_alike():
    for block in signs(5, 2048, blocks=8):
        assert set(np.unique(block, axis=1, return_counts=True)[1]) == {2}


def test_each_row_is_a_fair_draw_and_depends_on_its_number_alone():
    keys, sampler = jax.random.split(jax.random.key(1), 4096), rd.Orthogonal()
    rows = jax.vmap(lambda key: sampler.draw(key, np.array([0, 77]), 4, 1).normals)(keys)
    for row in np.moveaxis(rows, 2, 0):
        counts = np.unique(row, axis=0, return_counts=True)[1]
        assert len(counts) == 16 and stats.chisquare(counts).pvalue > 1e-3
    np.testing.assert_array_equal(
        sampler.draw(keys[0], np.arange(99), 4, 99).normals[:, 77], rows[0, :, 1]
    )


def test_the_design_never_changes():
    """Checkpoints rely on their points."""
    assert designed_columns(16)[0][0, -6:].tolist() == [12461, 13205, 12785, 181, 12893, 14743]
    assert int(designed_columns(300)[0].sum()) == 627671


@pytest.mark.optimised
@pytest.mark.parametrize(("count", "samples"), [(7, 200), (32, 4096), (140, 1000)])
def test_the_intervals_cover_the_ising_models_answer(count, samples):
    J, ts, keys = couplings(count, 1.0), np.array([0.7, 1.5, 4]), 200
    truth = np.cos(J * ts[:, None, None] / 2).prod(2).sum(1) / 2

    def run(key):
        H = rd.models.spins(Jz=J)
        result = rd.expectation(
            H, along_x(count), lambda s: s[:, 0].sum(), ts, samples=samples, key=key, ode_tol=1e-3
        )
        return result.value - truth, result.stderr

    errors, stderrs = map(np.array, jax.lax.map(run, jax.random.split(jax.random.key(0), keys)))
    covered = np.mean(abs(errors) <= stats.t.ppf(0.975, 7) * stderrs + 1e-12, 0)
    assert np.all(covered > 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / keys))
    assert np.all(abs(errors.mean(0)) <= 4 * errors.std(0) / keys**0.5 + 1e-12)
    excess = errors**2 - stderrs**2
    assert np.all(abs(excess.mean(0)) <= 4 * excess.std(0) / keys**0.5 + 1e-24)


@pytest.mark.optimised
def test_the_arrays_gain_early_and_lose_nothing_late():
    """64 blocks know their variance to 18%, and each is as long as a default run's."""
    H, ts = rd.models.spins(couplings(32), couplings(32)), [1.2, 12]

    def variance(**settings):
        result = rd.expectation(
            H, along_x(32), lambda s: s[:, 0].sum(), ts, ode_tol=1e-3, **settings
        )
        return result.stderr**2 * result.samples, result.value

    (ours, value), (random, _) = (
        variance(sampler=rd.Orthogonal(64), samples=2**17),
        variance(sampler=rd.Random()),
    )
    assert value[0] / 16 == pytest.approx(0.8, abs=0.01)
    assert random[0] / ours[0] > 300 and random[1] / ours[1] > 0.55


def test_a_sign_times_a_leading_digit_of_another_normal_sums_to_zero():
    sampler, index = rd.Orthogonal(_continuous=8), jnp.arange(2**14)
    normals = np.asarray(sampler.draw(jax.random.key(0), index, 8 + 64, len(index)).normals)
    quartiles = np.digitize(normals[:8], [-0.67448975, 0, 0.67448975])
    assert not any(((quartiles == each) @ normals[8:].T).any() for each in range(4))
