"""States that are kept by their diagonals."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._physics import coherent_modes
from rdmc_jax._results import differences

TS = np.array([0.0, 0.7])


def kerr(p, q):
    return jnp.sum((p * p + q * q) ** 2) / 40 + 0.3 * q @ jnp.roll(q, 1)


def both_forms(dof, seed=0):
    rng = np.random.default_rng(seed)
    z, b = rng.normal(size=(2, dof, 2)) @ [1, 1j]
    b = 0.5 + abs(b.real) + 1j * b.imag
    compact = coherent_modes(z, jnp.asarray(0.3))
    leaves, tree = jax.tree.flatten(compact)
    compact = tree.unflatten([*leaves[:3], jnp.asarray(b)])
    return compact, rd.WavePacket(compact.p, compact.q, np.diag(b), 0.3)


@pytest.mark.parametrize("seed", range(3))
def test_the_two_forms_are_one_density(seed):
    compact, whole = both_forms(3, seed)
    assert compact.mode_wise is not None and whole.mode_wise is None
    for name in ("b", "factor", "whitening", "covariance", "A", "log_volume", "marginals"):
        np.testing.assert_allclose(getattr(compact, name), getattr(whole, name), atol=1e-13)
    p, q = np.random.default_rng(seed).normal(size=(2, 4, 5, 3))
    np.testing.assert_allclose(compact.wigner(p, q), whole.wigner(p, q), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", [rd.Auto(), pytest.param(rd.Reduced(), marks=pytest.mark.slow)])
def test_the_two_forms_give_one_overlap(method):
    compact, whole = (
        rd.return_probability(kerr, alpha, TS / 7, method=method, samples=512, check=False)
        for alpha in both_forms(5)
    )
    np.testing.assert_allclose(compact.value, whole.value, rtol=1e-8)
    assert not differences(compact.record.settings, whole.record.settings)


def test_a_vast_packet_still_reads_as_a_matrix():
    alpha = rd.WavePacket(np.zeros(1100), np.ones(1100), np.linspace(1, 2, 1100))
    assert max(leaf.size for leaf in jax.tree.leaves(alpha)) == 1100
    np.testing.assert_array_equal(alpha.b, np.diag(np.linspace(1, 2, 1100)))
    np.testing.assert_array_equal(dataclasses.replace(alpha, hbar=2.0).b, alpha.b)
    np.testing.assert_array_equal(eqx.tree_at(lambda a: a.q, alpha, alpha.p).b, alpha.b)


@pytest.mark.optimised
def test_a_state_of_the_most_modes_runs_and_is_stored(tmp_path):
    """One matrix of this size would take 2 TB."""
    dof = 2**18
    alpha = rd.GaussianState(np.ones(dof), np.zeros(dof), np.repeat([0.5, 2.0], dof))

    def rotors(p, q):
        return p @ p / 2

    def spread(p, q):
        return jnp.mean(q * q)

    settings = {"sampler": rd.Sobol(2), "samples": 4, "checkpoint": tmp_path / "vast.nc"}
    result = rd.expectation(rotors, alpha, spread, TS, **settings)
    exact = 2 + 1.5 * TS**2
    np.testing.assert_allclose(result.value, exact, rtol=5 * np.sqrt(2 / (4 * dof)))
    assert "Latin hypercube" in str(rd.load(settings["checkpoint"]))
    with pytest.raises(MemoryError, match="524,288 by 524,288"):
        rd.expectation(rotors, alpha, spread, TS, method=rd.Aligned())
