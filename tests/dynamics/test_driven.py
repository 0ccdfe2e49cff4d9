"""H(p, q, t) and f(p, q, t), against closed forms and SciPy's integrator."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rdmc_jax as rd
from rdmc_jax._core import Coordinates
from rdmc_jax._kernel import Extrapolation, Flow
from rdmc_jax._kernel.splitting import BlanesMoan
from rdmc_jax._physics import System
from tests.cases import assert_within_errors

TS = np.array([-1.5, 0.0, 1.0, 2.5, 4.0])
ORIGIN = rd.WavePacket(0, 0)


def forced(force):
    return lambda p, q, t: (p @ p + q @ q) / 2 - q[0] * force(t)


def position(p, q):
    return q[0]


def duffing(p, q, t):
    return p @ p / 2 - q @ q / 2 + jnp.sum(q**4) / 4 - 0.4 * q[0] * jnp.cos(1.3 * t)


def duffing_by_scipy(x, t):
    def field(t, x):
        p, q = np.split(x, 2)
        return np.r_[q - q**3 + 0.4 * np.cos(1.3 * t), p]

    return solve_ivp(field, (0, t), x, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]


def gaussian(width):
    return lambda t: jnp.exp(-(((t - 5) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))


@pytest.mark.parametrize("hbar", [1.0, 0.3])
def test_a_forced_oscillator_has_no_sampling_error(hbar):
    H, alpha = forced(lambda t: jnp.cos(2 * t)), rd.WavePacket(0, 0, hbar=hbar)
    truth = (np.cos(TS) - np.cos(2 * TS)) / 3
    result = rd.expectation(H, alpha, lambda p, q, t: jnp.array([q[0], t * q[0] ** 2]), TS)
    np.testing.assert_allclose(result.value.T, [truth, TS * (truth**2 + hbar / 2)], atol=1e-6)
    assert not result.stderr.any() and result.energy_drift < 1e-8
    momentum = (2 * np.sin(2 * TS) - np.sin(TS)) / 3
    overlap = rd.return_probability(H, alpha, TS).value
    np.testing.assert_allclose(overlap, np.exp(-(truth**2 + momentum**2) / 2 / hbar), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("breaks", [[5], None])
def test_a_narrow_pulse_is_not_missed(breaks):
    H, truth = forced(gaussian(1e-3)), np.sin(5) * np.exp(-5e-7)
    for hbar in (1.0, 0.3):
        mean = rd.expectation(H, rd.WavePacket(0, 0, hbar=hbar), position, [10], breaks=breaks)
        np.testing.assert_allclose(mean.value, truth, atol=1e-6)
    np.testing.assert_allclose(rd.trajectory(H, 0, 0, [10], breaks=breaks)[1], truth, atol=1e-10)


@pytest.mark.slow
def test_a_listed_pulse_may_be_far_narrower_than_any_scan():
    def H(p, q, t):  # It does not separate, so no stage of a step lies at the step's end.
        return forced(gaussian(1e-8))(p, q, t) + 0 * p[0] * q[0]

    np.testing.assert_allclose(rd.trajectory(H, 0, 0, [10], breaks=[5])[1], np.sin(5), atol=1e-6)


SHAPES = {
    "step": (lambda t: jnp.where(t < 1.7, 1.0, 0.0), [(0, 1.7)]),
    "square wave": (lambda t: 1.0 * (t % 0.3 < 0.1), [(a, a + 0.1) for a in 0.3 * np.arange(14)]),
}


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_jumps_are_found(shape):
    force, on = SHAPES[shape]
    truth = sum(np.cos(4.1 - stop) - np.cos(4.1 - start) for start, stop in on)
    mean = rd.expectation(forced(force), ORIGIN, position, [1.7, 4.1], method=rd.Full())
    assert abs(mean.value[-1] - truth) < 5 * mean.stderr[-1] and mean.energy_drift < 1e-8
    np.testing.assert_allclose(rd.trajectory(forced(force), 0, 0, [4.1])[1], truth, atol=1e-10)


@pytest.mark.slow
def test_a_ramp_has_its_kinks_found():
    H = forced(lambda t: jnp.interp(t, np.array([0.0, 1.3]), np.array([0.0, 1.0])))
    mean = rd.expectation(H, ORIGIN, position, [3.0])
    np.testing.assert_allclose(mean.value, 1 - (np.sin(3) - np.sin(1.7)) / 1.3, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("listed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_gradient_reaches_the_time_of_a_jump(listed):
    def mean(stop):
        H, breaks = forced(lambda t: jnp.where(t < stop, 1.0, 0.0)), [stop] if listed else None
        return rd.expectation(H, ORIGIN, position, [4.0], breaks=breaks, ode_tol=1e-8).value[0]

    np.testing.assert_allclose(jax.jit(jax.grad(mean))(1.7), np.sin(4 - 1.7), atol=1e-6)


@pytest.mark.parametrize("solver, order", [(BlanesMoan(), 6), (Extrapolation(), 10)])
def test_a_drive_keeps_a_solvers_order(solver, order):
    system = System.of(duffing, 1).scheduled(jnp.array([3.0]), None, ORIGIN)
    errors, drifts = [], []
    for steps in (8, 16):
        flow = Flow(system, jnp.array(3.0 / steps), solver)
        start = system.initial_batch(Coordinates(jnp.array([[0.3]]), jnp.array([[1.9]])))
        end = jax.jit(Flow.advance)(flow, start, jnp.array(3.0))
        errors.append(np.hypot(*np.ravel(end.y) - duffing_by_scipy([0.3, 1.9], 3)))
        drifts.append(abs(system.energy(end) - system.energy(start))[0])
    assert np.log2(errors[0] / errors[1]) > order - 1 and drifts[1] < 10 * errors[1]


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, diffrax.Dopri8()])
def test_single_orbits(solver):
    x = np.array([0.3, 1.9])
    p, q = rd.trajectory(duffing, *x, TS, solver=solver)
    np.testing.assert_allclose(np.c_[p, q], [duffing_by_scipy(x, t) for t in TS], atol=1e-9)
    if solver is None:
        nudged = [duffing_by_scipy(x + d, 4) - duffing_by_scipy(x - d, 4) for d in 1e-5 * np.eye(2)]
        M = np.transpose(nudged) / 2e-5
        np.testing.assert_allclose(rd.stability_matrix(duffing, *x, [4.0])[0], M, atol=1e-5)
        exponents = np.log(np.linalg.svd(M, compute_uv=False)) / 4
        np.testing.assert_allclose(rd.lyapunov_exponents(duffing, *x, 4.0), exponents, atol=1e-5)


def by_quadrature(alpha, function, t):
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    z = np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    starts = np.asarray(alpha.centroid)[:, None] + np.asarray(alpha.factor) @ z
    values = function(*np.split(duffing_by_scipy(starts.ravel(), t), 2))
    return values @ np.outer(weights, weights).ravel() / weights.sum() ** 2


@pytest.mark.slow
@pytest.mark.parametrize("method", [rd.Auto(), rd.Aligned(), rd.Reduced()], ids=type)
def test_every_method_serves_a_driven_well(method):
    alpha, ts = rd.WavePacket(0.3, 1.9, hbar=0.002), [1.0, 3.0]
    truth = np.array([by_quadrature(alpha, lambda p, q, t=t: t * q**2, t) for t in ts])
    result = rd.expectation(duffing, alpha, lambda p, q, t: t * q[0] ** 2, ts, method=method)
    is_reduced = isinstance(method, rd.Reduced)  # Its bias is of the order of hbar.
    assert_within_errors(result, truth, floor=0.002 if is_reduced else 1e-7)
    assert (result.sampled_dims, result.failed) == (1 if is_reduced else 2, 0)


@pytest.mark.slow
@pytest.mark.parametrize("method", [rd.Auto(), rd.Reduced()], ids=type)
def test_a_driven_transport(method):
    alpha, ts = rd.WavePacket(0.3, 1.9, hbar=0.002), np.linspace(0, 1, 65)
    beta = rd.WavePacket(*duffing_by_scipy([0.3, 1.9], 1), hbar=0.002)
    truth = by_quadrature(alpha, lambda p, q: 2 * np.pi * 0.002 * np.asarray(beta.wigner(p, q)), 1)
    result = rd.transport(duffing, alpha, beta, ts, method=method)
    slack = 0.01 * truth if isinstance(method, rd.Reduced) else 1e-3 * truth
    assert abs(result.value[-1] - truth) < 5 * result.stderr[-1] + slack


@pytest.mark.slow
def test_close_encounters_are_still_mended():
    """In a frame that moves with the nucleus, the energy is conserved."""

    def H(p, q, t):
        return p @ p / 2 - 1 / jnp.linalg.norm(q - jnp.array([0.3, 0]) * t)

    def moving_energy(p, q, t):
        return H(p, q, t) - 0.3 * p[0]

    alpha = rd.WavePacket([0.3, 0.2], [1, 0], hbar=0.002)
    result = rd.expectation(H, alpha, moving_energy, [0, 2, 4], samples=1024, ode_tol=1e-6)
    np.testing.assert_allclose(result.value, result.value[0], atol=1e-4)


def test_a_gradient_in_the_drive():
    def mean(omega):
        H = forced(lambda t: jnp.cos(omega * t))
        return rd.expectation(H, ORIGIN, position, [3.0], method=rd.Full(), samples=64).value[0]

    truth = jax.grad(lambda omega: (jnp.cos(3.0) - jnp.cos(3 * omega)) / (omega**2 - 1))(2.0)
    np.testing.assert_allclose(jax.grad(mean)(2.0), truth, atol=1e-6)


def test_a_parameter_t_with_a_default_is_no_time():
    def H(p, q, t=2.0):
        return t * (p @ p + q @ q) / 2

    np.testing.assert_allclose(rd.trajectory(H, 0, 1, [1.0])[1], np.cos(2), atol=1e-9)


def test_what_needs_a_steady_H_says_so():
    for error, words, call in [
        (ValueError, "breaks must be None", lambda: rd.trajectory(position, 0, 1, [1], breaks=[1])),
        (ValueError, "be named t", lambda: rd.trajectory(lambda p, q, time: q[0], 0, 1, [1])),
        (TypeError, "not depend on time", lambda: rd.paper.decompose(duffing, 0, 1, [1.0])),
        (TypeError, "not depend on time", lambda: rd.losses.curvature(duffing)(ORIGIN)),
    ]:
        with pytest.raises(error, match=words):
            call()
    for words, method in [
        ("integrate_constants must be False", rd.Reduced(integrate_constants=True)),
        ("frame must be 'numeric'", rd.Reduced(frame="paper")),
        ("must be conserved", rd.Auto(lambda p, q: p @ p + q @ q)),
    ]:
        with pytest.raises(ValueError, match=words):
            rd.return_probability(forced(jnp.sin), ORIGIN, [1.0], method=method)


@pytest.mark.slow
def test_a_trace_finds_hundreds_of_jumps_and_gives_nan_for_more_than_it_has_room_for():
    @jax.jit
    def end(rate, breaks=None):
        H = forced(lambda t: jnp.floor(rate * t))
        return rd.expectation(H, rd.WavePacket(0, 0), position, [3.0], breaks=breaks).value[0]

    jumps = np.arange(1, 300) / 100
    np.testing.assert_allclose([end(100.0), end(100.0, jumps)], np.sum(1 - np.cos(3 - jumps)), 1e-6)
    assert np.isnan(end(1500.0))


@pytest.mark.slow
@pytest.mark.parametrize("end", [3.0, -3.0])
def test_jumps_may_lie_at_the_first_time_and_at_the_last(end):
    H = forced(lambda t: 1.0 * ((t * end > 0) & (t * end < 9)))
    found = rd.expectation(H, rd.WavePacket(0, 0), position, [end])
    np.testing.assert_allclose(found.value, 1 - np.cos(3), rtol=1e-7)
