"""Disordered spins: close pairs, clusters and the check, beside exact solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr

import rdmc_jax as rd
from tests.disorder.cases import ALONG_Z, TS, assert_agrees, dipolar_couplings
from tests.spins.classical import along_x

slow = pytest.mark.slow
PAIR = rd.disordered(lambda n: rd.models.spins(Jz=1 + 0.5 * n[0]), 1)
UP_DOWN = rd.spin_state([[0, 0, 1], [0, 0, -1]])


def first_x(s):
    return s[0, 0]


def test_two_ising_spins_with_a_normal_coupling():
    result = rd.expectation(PAIR, along_x(2), first_x, TS)
    assert_agrees(result, np.cos(TS / 2) * np.exp(-(TS**2) / 32) / 2)


@slow
@pytest.mark.checked
def test_a_few_spins_are_solved_exactly_in_each_realisation():
    H = rd.disordered(lambda n: rd.models.spins(*[1 + 0.5 * n[0]] * 2), 1)
    result = rd.expectation(H, UP_DOWN, lambda s: s[0, 2], TS)
    assert result.choice.solved and result.valid_until == TS[-1] and result.stderr.min() > 0
    assert_agrees(result, np.cos(TS) * np.exp(-(TS**2) / 8) / 2)


def test_an_exact_step_has_no_error_however_the_couplings_are_made():
    result = rd.expectation(rd.disordered(close_ising_pair, 1), along_x(2), first_x, TS)
    assert result.step_error.max() < 1e-12


def close_ising_pair(normals):
    return rd.models.spins(Jz=1 / (0.1 + ndtr(normals[0])))


def close_pair(normals, strength=1.0, axes=2):
    """Two dipoles in a ball, whose coupling has no bound."""
    return rd.models.spins(*[strength / ndtr(normals[0])] * axes)


@slow
@pytest.mark.parametrize("dephasing", [0, 1e-12])
def test_every_trajectory_of_a_very_close_pair_is_followed(dephasing):
    """Heisenberg's coupling turns both spins about their sum, which has a closed form."""

    def build(normals):
        J = jnp.where(normals[0] > 2.5, 300.0, 1.0)
        H = rd.models.spins(J, J, J)
        return rd.lindblad(H, rd.spin_bath(dephasing=dephasing)) if dephasing else H

    s = np.asarray(rd.ensemble(rd.disordered(build, 1), UP_DOWN, [0, 1.0], samples=1024))
    total, half = s[0].sum(1), (s[0, :, 0] - s[0, :, 1]) / 2
    size = np.linalg.norm(total, axis=1, keepdims=True)
    axis = total / np.where(size > 0, size, 1)
    along = axis * np.sum(axis * half, 1, keepdims=True)
    each = [
        total / 2
        + along
        + (half - along) * np.cos(J * size)
        + np.cross(axis, half) * np.sin(J * size)
        for J in (1, 300)
    ]
    errors = np.abs(np.array(each) - s[1, :, 0]).max(2)
    assert errors.min(0).max() < (0.02 if dephasing else 1e-3)
    assert 0 < np.sum(errors[0] > errors[1] + 0.1) < 10


@slow
def test_unbounded_couplings_lose_no_trajectory_and_do_not_depend_on_the_chunks():
    def run(**settings):
        H, method = rd.disordered(close_pair, 1), rd.Clusters(2)
        return rd.expectation(
            H, UP_DOWN, lambda s: s[0, 2], [0.5], method=method, samples=512, **settings
        )

    result, shares = run(), (np.arange(10**6) + 0.5) / 10**6
    assert result.failed == 0 and not result.plan.reruns
    assert_agrees(result, np.mean(np.cos(0.5 / shares)) / 2)
    np.testing.assert_allclose(run(chunk_size=48).value, result.value, rtol=1e-9)


@slow
def test_the_gradient_goes_through_steps_that_are_cut():
    def mean(strength, plan=None):
        H = rd.disordered(lambda n: close_pair(n, strength, axes=3), 1)
        alpha = rd.spin_state([[1, 0, 0], [0, 1, 1]])
        return rd.expectation(H, alpha, first_x, [0.5], samples=64, method=rd.Full(), plan=plan)

    plan = mean(1.0).plan
    ahead, behind = (mean(1 + step, plan).value[0] for step in (1e-6, -1e-6))
    slope = jax.grad(lambda strength: mean(strength, plan).value[0])(1.0)
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-4)


@slow
def test_a_users_own_function_of_random_positions_is_the_model():
    def model(normals):
        return rd.models.spins(*[dipolar_couplings(normals)] * 2)

    def own(normals):
        return lambda s: jnp.sum(s[:, :2] * (dipolar_couplings(normals) @ s[:, :2])) / 2

    results = [
        rd.expectation(rd.disordered(build, 12), along_x(6), first_x, TS, samples=256, ode_tol=1e-7)
        for build in (model, own)
    ]
    assert results[1].plan.solver == "SplitStep"
    np.testing.assert_allclose(results[0].value, results[1].value, atol=1e-5)


@slow
def test_a_random_preparation_decays_under_a_bath():
    def build(normals):
        angle = 0.3 * normals[0]
        return rd.spin_state(jnp.array([jnp.cos(angle), 0, jnp.sin(angle)]))

    system = rd.lindblad(rd.models.spins(field=ALONG_Z), rd.spin_bath(decay=0.5))
    result = rd.expectation(system, rd.disordered(build, 1), first_x, TS)
    assert_agrees(result, np.cos(TS) * np.exp(-TS / 4 - 0.045) / 2)


@slow
@pytest.mark.checked
def test_dimers_of_random_strength_are_found_and_run_as_clusters():
    """Each pair swaps its excitation, which the plain method gets wrong."""
    bonds = np.diag(np.arange(7) % 2 == 0, 1)

    def build(normals):
        return rd.models.spins(*[bonds * (2 + 0.3 * normals[:, None])] * 2)

    def run(**settings):
        alpha = rd.spin_state([[0, 0, 1], [0, 0, -1]] * 4)
        H = rd.disordered(build, 8)
        return rd.expectation(H, alpha, lambda s: s[::2, 2].mean(), TS, samples=2048, **settings)

    result, truth = run(), np.cos(2 * TS) * np.exp(-0.045 * TS**2) / 2
    assert result.choice.grouped and result.valid_until == TS[-1]
    assert_agrees(result, truth)
    with pytest.warns(rd.TruncationWarning):
        plain = run(method=rd.Full())
    errors = truth - plain.value
    assert abs(errors[plain.valid_until >= TS]).max(initial=0) < 0.03 < 0.1 < abs(errors).max()
    assert abs(plain.method_error - errors)[:3].max() < abs(errors).max() / 3
