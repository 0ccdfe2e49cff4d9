"""The bound on the true gap between two pilots, on made-up sums whose true gap is known."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._kernel import Columns, Sums, Tally
from rdmc_jax._planning.paired import gap_between
from tests.spins.classical import along_x, couplings

TIMES, REPLICATES = 20, 16
PROBE = SimpleNamespace(
    sampler=rd.Sobol(),
    starts=SimpleNamespace(sampled_dims=2),
    dims=2,
    ts=np.ones(TIMES),
    dynamics=None,
    integrand=None,
)


def bound(truth, rng, widths=None, shared=0.0):
    """Each gap has a noise of 1, of whose variance this share is common to all."""
    own, common = (
        rng.normal(size=(TIMES, REPLICATES, truth.shape[1])),
        rng.normal(size=(REPLICATES, 1)),
    )
    totals = truth[:, None] + REPLICATES**0.5 * ((1 - shared) ** 0.5 * own + shared**0.5 * common)
    runs = (
        Sums(Tally(x, np.ones((TIMES, REPLICATES)), np.zeros(0)), 0, 0, 0)
        for x in (totals, 0 * own)
    )
    columns = Columns.of([jax.ShapeDtypeStruct((n,), float) for n in widths or truth.shape[1:]])
    return gap_between(*runs, PROBE, columns, np.ones_like(truth)).most


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.1, 0.5, 1.0, 3.0])
@pytest.mark.parametrize("width", [1, 100])
@pytest.mark.parametrize("shared", [0.0, 0.8])
def test_it_covers_the_true_gap(size, width, shared):
    rng = np.random.default_rng(0)
    truths = size * rng.normal(size=(100, TIMES, width))
    covered = [np.mean(bound(each, rng, shared=shared) >= np.abs(each)) for each in truths]
    assert np.mean(covered) > 0.95 - 3 * np.std(covered) / len(covered) ** 0.5


def test_many_gaps_of_pure_noise_give_a_bound_under_that_noise():
    assert bound(np.zeros((TIMES, 500)), np.random.default_rng(1)).mean() < 0.7


def test_a_quiet_array_hides_neither_another_observable_nor_a_large_gap_of_its_own():
    truth = np.zeros((TIMES, 501))
    truth[:, 500], truth[3, 7] = 2.0, 30.0
    most = bound(truth, np.random.default_rng(2), (500, 1))
    assert most[:, 500].mean() > 2 and most[3, 7] > 15


def test_a_step_that_is_exact_has_no_error_even_if_its_half_agrees_to_the_last_bit():
    ising = rd.models.spins(Jz=couplings(12))
    found = rd.expectation(ising, along_x(12), lambda s: s[:, 0], [0.5, 1, 2], samples=256)
    assert found.step_error.max() < 1e-12


def test_a_step_function_that_no_pilot_has_crossed_keeps_a_bound():
    H, alpha = lambda p, q: p @ p / 2 + q[0] ** 4, rd.WavePacket(1, 0)
    found = rd.expectation(H, alpha, lambda p, q: 1.0 * (q[0] > 0), [0.01], samples=256)
    assert found.step_error[0] > 0
