"""Functions of an estimate, and their errors."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest

import rdmc_jax as rd
from tests.cases import assert_covers, assert_within_errors

TS = np.array([0.0, 1.0])


class Moments(NamedTuple):  # Its fields are not in the order of a dict's keys.
    pairs: float
    n: float
    a: complex


def moments(p, q, hbar=0.7):
    n = rd.observables.occupations(p, q, hbar)[0]
    return Moments(n * n - 0.25 - n, n, rd.observables.mean_field(p, q, hbar)[0])


def run(key=0, z=2.0, hbar=0.7, **settings):
    problem = rd.models.harmonic(), rd.coherent_state(z, hbar=hbar), partial(moments, hbar=hbar), TS
    return rd.expectation(*problem, method=rd.Full(), samples=2048, key=key, **settings)


def g2(mean):
    return mean.pairs / mean.n**2


@pytest.mark.optimised
@pytest.mark.parametrize("hbar", [1.0, 0.7])
@pytest.mark.parametrize("sampler", [rd.Sobol(), rd.Random()], ids=["sobol", "random"])
def test_the_interval_of_g2_covers_one(sampler, hbar):
    assert_covers(lambda key: run(key, hbar=hbar, sampler=sampler).map(g2), np.ones(2))


def test_the_identity_changes_nothing_and_errors_that_cancel_do():
    estimate = run()
    same = estimate.map(lambda mean: mean)
    np.testing.assert_allclose(same.stderr, estimate.stderr, rtol=1e-9)
    assert not estimate.map(lambda mean: mean.n - np.asarray(mean.n)).stderr.any()
    twice = estimate.map(lambda mean: mean.n).map(lambda n: -2 * n)
    np.testing.assert_allclose(twice.stderr, 2 * estimate.stderr.n, rtol=1e-9)


def test_files_and_mergers_keep_their_replicates(tmp_path):
    def stored(estimate):
        estimate.save(tmp_path / "run.nc")
        return rd.load(tmp_path / "run.nc")

    first, second = run(), run(1)
    for estimate in (first, rd.merge([first, second]), dataclasses.replace(first, record=None)):
        again = stored(stored(estimate)).map(lambda mean: g2(Moments(**mean)))
        np.testing.assert_allclose(again.stderr, estimate.map(g2).stderr, rtol=1e-9)
        np.testing.assert_allclose(estimate.map(lambda mean: mean).stderr, estimate.stderr)
    np.testing.assert_array_equal(stored(again).interval(), again.interval())
    np.testing.assert_allclose(stored(again).map(np.log).stderr, again.stderr, rtol=0.01)


def test_a_file_of_format_1_can_be_mapped():
    old = rd.load(Path(__file__).parents[1] / "data" / "old_lattice.nc")
    np.testing.assert_allclose(old.map(lambda n: n / 3).stderr, old.stderr / 3, rtol=1e-8)


def test_it_passes_through_jit_and_grad():
    def variance(z):
        estimate = run(z=z).map(lambda mean: mean.pairs + mean.n - mean.n**2)
        return estimate.value[0], estimate

    slope, estimate = jax.jit(jax.grad(variance, has_aux=True))(2.0)
    assert_within_errors(estimate, np.array(4.0))
    assert slope == pytest.approx(4.0, abs=5 * float(estimate.stderr[0]))


def test_what_cannot_be_mapped_is_refused(tmp_path):
    with pytest.raises(ValueError, match="keep the 2 times as their first axis"):
        run().map(lambda mean: mean.n.sum())
    n = run().map(lambda mean: mean.n)
    for edit in (lambda x: 2 * x, lambda x: np.outer(x, TS)):
        edited = dataclasses.replace(n, value=edit(n.value), stderr=edit(n.stderr))
        edited.save(tmp_path / "edited.nc")
        with pytest.raises(ValueError, match="has none that fit its value"):
            edited.map(np.exp)
