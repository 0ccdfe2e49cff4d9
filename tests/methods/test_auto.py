"""The default method: what it picks for a mean, and that it always picks alike."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._physics import System
from rdmc_jax._planning import packet_dynamics
from rdmc_jax._planning import ranking as ranking_module
from tests.cases import assert_covers, assert_within_errors, random_packet, ring

TS = np.array([1.0, 2.0])


def kerr(p, q):
    return jnp.sum((p * p + q * q) ** 2) / 8


def field(hbar, dof=1, **settings):
    """The mean of q + ip from (p, q) = (0, 1). The smaller hbar is, the more linear the motion."""
    alpha = rd.WavePacket([0] * dof, [1] * dof, hbar=hbar)
    return rd.expectation(kerr, alpha, lambda p, q: q[0], TS, ode_tol=1e-12, **settings)


def exact_field(hbar):
    spread = 1 + 0.5j * hbar * TS
    return (jnp.exp(-0.5j * TS / spread) / spread**2).real


@pytest.mark.optimised
@pytest.mark.parametrize(("hbar", "words"), [(1e-3, "the spherical rule:"), (0.5, "Sobol points:")])
def test_the_pilot_picks_the_better_sampler_and_its_intervals_cover(hbar, words):
    estimate = field(hbar)
    assert words in str(estimate) and estimate.method == "Auto"
    forced = [field(hbar, sampler=each) for each in (rd.Sobol(), rd.Spherical())]
    best = min(forced, key=lambda each: each.stderr.max())
    np.testing.assert_allclose(estimate.value, best.value, rtol=1e-12)
    assert_covers(lambda key: field(hbar, samples=1024, key=key), exact_field(hbar))
    assert field(hbar, samples=100, key=5, chunk_size=48).choice == pytest.approx(estimate.choice)


def test_a_result_has_zeros_for_its_bias_and_stacks_with_one_of_another_choice():
    both = jax.tree.map(lambda *leaves: np.stack(leaves), field(1e-3), field(0.5))
    assert both.bias.shape == both.bias_stderr.shape == both.value.shape
    assert not (both.bias.any() or both.bias_stderr.any() or both.biased.any())
    assert (both.relative_bias.tolist(), both.sampled_dims.tolist()) == ([0, 0], [2, 2])


@pytest.mark.slow
def test_under_jit_the_choice_comes_from_a_plan_and_is_otherwise_sobol():
    eager = field(1e-3, samples=1001)
    planned = jax.jit(lambda hbar: field(hbar, samples=1001, plan=eager.plan))(1e-3)
    np.testing.assert_allclose(planned.value, eager.value, rtol=1e-9)
    unplanned = jax.jit(lambda hbar: field(hbar, samples=1001))(1e-3)
    assert_within_errors(unplanned, exact_field(1e-3))
    both = [(each.samples, each.choice.spherical) for each in (planned, unplanned)]
    assert both == [(1000, True), (1001, False)]


@pytest.mark.slow
def test_the_gradient_through_the_pilots_choice():
    plan = field(1e-3).plan
    slope = jax.jit(jax.jacfwd(lambda hbar: field(hbar, plan=plan).value))(1e-3)
    np.testing.assert_allclose(slope, jax.jacfwd(exact_field)(1e-3), rtol=1e-3)


def test_a_checkpoint_keeps_its_choice(tmp_path):
    path = tmp_path / "run.nc"
    field(1e-3, samples=1024, checkpoint=path)
    extended = field(1e-3, samples=4096, checkpoint=path)
    np.testing.assert_allclose(extended.value, field(1e-3, samples=4096).value, rtol=1e-12)
    assert str(rd.load(path)) == str(extended)
    assert rd.merge([extended, field(1e-3, key=1)]).choice.spherical
    with pytest.raises(FileExistsError, match="differs in: sampler"):
        field(1e-3, sampler=rd.Sobol(), checkpoint=path)
    # Too few for the pilot, and Sobol points cannot be continued by another rule.
    field(1e-3, samples=32, checkpoint=tmp_path / "small.nc")
    grown = field(1e-3, samples=4096, checkpoint=tmp_path / "small.nc")
    np.testing.assert_allclose(grown.value, field(1e-3, samples=4096, sampler=rd.Sobol()).value)


@pytest.mark.slow
def test_a_quadratic_H_of_many_modes_is_exact_with_one_trajectory():
    H, alpha = rd.models.harmonic(), random_packet(np.random.default_rng(0), 21)
    estimate = rd.expectation(H, alpha, lambda p, q: q**3, [np.pi / 2])
    mean, variance = alpha.p, np.diagonal(alpha.covariance)[:21]
    np.testing.assert_allclose(estimate.value[0], mean**3 + 3 * mean * variance, atol=1e-5)
    assert (estimate.samples, estimate.sampled_dims, estimate.stderr.max()) == (1, 0, 0)
    assert "exact reduction" in str(estimate)


def test_the_double_well_from_its_barrier():
    def H(p, q):
        return p @ p / 2 - q[0] ** 2 / 2 + q[0] ** 4 / 4

    alpha = rd.WavePacket(0, 0, 1, 0.05)
    estimate = rd.expectation(H, alpha, lambda p, q: q[0] ** 2, [12], samples=8192)
    assert_within_errors(estimate, np.array(0.612), sigmas=3, floor=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("by_differences", [True, False])
def test_the_leading_directions_are_the_stability_matrixs(by_differences, monkeypatch):
    monkeypatch.setattr(ranking_module, "_takes_differences", lambda *_: by_differences)
    H, alpha = ring(20, 1000, U=-0.12 / 1000)
    system, ts = System.of(H, 20), np.array([60.0])
    dynamics = packet_dynamics(system, packet := alpha.prepared(), ts, None, None)
    ranking, _ = ranking_module.rank_directions(dynamics, (system.H,), packet, ts)
    basis = np.eye(40) - ranking.left @ ranking.right.T
    np.testing.assert_allclose(basis.T @ basis, np.eye(40), atol=1e-10)
    M = rd.stability_matrix(H, alpha.p, alpha.q, [60.0])[0]
    stretches = np.linalg.svd(M, compute_uv=False)[:3]  # Two unstable waves, and the phase.
    np.testing.assert_allclose(np.exp(ranking.growth[:3]), stretches, rtol=1e-2)
    np.testing.assert_allclose(
        np.linalg.norm(M @ basis[:, 16:19], axis=0), 1 / stretches, rtol=0.02
    )


def test_no_frame_for_a_short_run_of_many_modes():
    assert "no frame" in str(field(0.5, dof=9, samples=64))


@pytest.mark.slow
def test_a_central_orbit_of_no_use_spoils_no_gradient():
    def cone(p, q):
        return p @ p / 2 + jnp.linalg.norm(q) ** 4 / 4

    def spread(b):
        alpha = rd.WavePacket([1, 0], [0, 0], b)
        return rd.expectation(cone, alpha, lambda p, q: q @ q, [0.0], sampler=rd.Sobol())

    assert "no frame" in str(spread(1.0))
    assert jax.jit(jax.grad(lambda b: spread(b).value[0]))(1.0) == pytest.approx(-1, abs=0.01)


def test_a_grid_with_no_method_is_reduced():
    assert field(1e-3, sampler=rd.Grid(), samples=100, check=False).method == "Reduced"


def test_many_modes_get_a_frame_only_if_the_spherical_rule_is_not_far_ahead():
    for hbar, ranked in [(1e-4, 0), (0.05, 18), (2.0, 18)]:
        estimate = field(hbar, dof=9, samples=2048)
        assert estimate.choice.ranked == ranked
        assert_within_errors(estimate, exact_field(hbar))


def test_a_variance_has_zeros_of_its_own_shape_for_its_bias():
    alpha = rd.coherent_state(occupations=[9.0])
    estimate = rd.observables.occupation_variances(kerr, alpha, TS, method=rd.Auto())
    assert_within_errors(estimate, np.array(9.0))
    assert estimate.bias.shape == estimate.bias_stderr.shape == (2, 1)
