"""Single orbits are right, or say why they cannot be."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import rdmc_jax as rd
from tests.potentials import eckart, kepler, norm_quartic, table, vee, wall


def apocentre(e):
    return np.array([0, -np.sqrt((1 - e) / (1 + e))]), np.array([-1 - e, 0])


def keplers_equation(e, t):
    mean = np.pi + t
    anomaly = scipy.optimize.brentq(
        lambda E: E - e * np.sin(E) - mean, mean - 1, mean + 1, xtol=1e-15
    )
    return [np.cos(anomaly) - e, np.sqrt(1 - e * e) * np.sin(anomaly)]


@pytest.mark.parametrize("e", [0.3, 0.99, 0.9999])
def test_keplers_equation(e):
    ts = np.array([6.6 * np.pi, -2.0, 0.0, 4.0])
    q = rd.trajectory(kepler, *apocentre(e), ts)[1]
    np.testing.assert_allclose(q, [keplers_equation(e, t) for t in ts], atol=1e-7)


def test_an_eccentric_orbit_in_si_units():
    length, mass, mu = 1.5e11, 2e14, 1.3e20
    time, (p, q) = np.sqrt(length**3 / mu), apocentre(0.99)

    def H(p, q):
        return p @ p / (2 * mass) - mu * mass / jnp.sqrt(q @ q)

    end = rd.trajectory(H, p * mass * length / time, q * length, [6.6 * np.pi * time])[1][0]
    np.testing.assert_allclose(end / length, keplers_equation(0.99, 6.6 * np.pi), atol=1e-7)


@pytest.mark.slow
def test_the_tangents_of_an_eccentric_orbit():
    x, t = np.concatenate(apocentre(0.99)), 6.6 * np.pi
    M = rd.stability_matrix(kepler, x[:2], x[2:], [t])[0]

    def end(x):
        return jnp.concatenate(rd.trajectory(kepler, x[:2], x[2:], [t]), 1)[0]

    differences = [(end(x + step) - end(x - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(M.T, differences, atol=2e-4)
    np.testing.assert_allclose(jax.grad(lambda x: end(x)[2])(x), M[2], atol=1e-5)
    exponents = rd.lyapunov_exponents(kepler, x[:2], x[2:], t)
    assert exponents[0] == pytest.approx(0.1226, abs=1e-4)
    np.testing.assert_allclose(exponents, np.log(np.linalg.svd(M)[1]) / t, atol=1e-5)


def test_a_narrow_barrier_far_away_is_not_leapt():
    def H(p, q):
        return p @ p / 2 + 5 * jnp.exp(-((q[0] / 0.003) ** 2))

    assert rd.trajectory(H, 1, -10, [20])[0][0, 0] == pytest.approx(-1)


@pytest.mark.slow
def test_a_kink_is_crossed_but_has_no_stability_matrix():
    np.testing.assert_allclose(np.ravel(rd.trajectory(vee, 1, 0, [9])), [0, 0.5], atol=1e-10)
    for call in (
        lambda: rd.stability_matrix(vee, 1, 0, [9]),
        lambda: rd.lyapunov_exponents(table, 1, 0, 2),
    ):
        with pytest.raises(ValueError, match="continuous force"):
            call()
    with pytest.warns(rd.AccuracyWarning, match="derivatives are NaN"):
        slope = jax.jvp(lambda p: rd.trajectory(vee, p, 0, [9])[1], (1.0,), (1.0,))[1]
    assert np.isnan(slope).all()


def test_rounding_in_the_force_does_not_stall_a_small_oscillation():
    def morse(p, q):
        return p @ p / 2 + (1 - jnp.exp(-q[0])) ** 2 / 2

    assert rd.trajectory(morse, 0, 1e-10, [100])[1][0, 0] == pytest.approx(
        1e-10 * np.cos(100), rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("H", "p", "q", "t", "cause"),
    [
        (wall(0.05), 1, -10, 20, r"jump in H at .*-0\.05.* not smooth"),
        (wall(1e-4), 1, -1000, 2000, "not smooth"),
        (eckart, 2, -200, 700, r"NaN or infinite at .* q = \[709\.7"),
        (norm_quartic, [1, 0], [0, 0], 1, r"NaN or infinite at .* q = \[0\., 0\.\].*norm"),
        (kepler, 0, 1, 9, "singularity"),
        (rd.models.harmonic(1e12), 1, 0, 1, "too many steps"),
    ],
    ids=["wall", "thin wall", "overflow", "norm", "collision", "stiff"],
)
def test_a_refusal_names_the_cause(H, p, q, t, cause):
    with pytest.raises(ValueError, match=cause):
        rd.trajectory(H, p, q, [t])


def test_an_escape_is_warned_of_and_earlier_times_stand():
    with pytest.warns(rd.AccuracyWarning, match=r"escaped to infinity at \|t\| = 1\. "):
        q = rd.trajectory(lambda p, q: (p @ p - q[0] ** 4) / 2, 1, 1, [0.5, 2])[1]
    np.testing.assert_allclose(q[:, 0], [2, np.nan])  # q = 1 / (1 - t)


@pytest.mark.slow
def test_a_collision_that_rounding_spoils_is_never_silent():
    # Rounding decides whether it gets through with the wrong energy or is refused.
    with pytest.raises((rd.AccuracyWarning, ValueError), match="singular"):
        rd.trajectory(lambda p, q: kepler(p, q - 3), 0, 4, [9])


def test_under_jit_a_fault_is_nan():
    assert np.isnan(jax.jit(lambda p: rd.trajectory(wall(0.05), p, -10, [20])[1])(1.0)).all()


@pytest.mark.parametrize(
    ("solver", "reason"),
    [
        (diffrax.LeapfrogMidpoint(), "LeapfrogMidpoint carries a memory"),
        (diffrax.ReversibleHeun(), "ReversibleHeun carries a memory"),
        (diffrax.KenCarp4(), "KenCarp4 needs the force split"),
        (diffrax.HalfSolver(diffrax.Heun()), "HalfSolver wraps another"),
        (diffrax.EulerHeun(), "EulerHeun is for stochastic"),
        (diffrax.ShARK(), "ShARK is for stochastic"),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_solver_that_cannot_be_stepped_alone_is_refused_by_name(solver, reason):
    with pytest.raises(ValueError, match=f"{reason}.*Dopri8"):
        rd.trajectory(rd.models.harmonic(), 0, 1, [1], solver=solver)
