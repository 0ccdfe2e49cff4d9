"""Each solver's weak order, with one step's mean taken by quadrature over its normals."""

import functools
import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rdmc_jax as rd
from rdmc_jax._capture import threefry
from rdmc_jax._core import Batch, as_coordinates, as_points, omega
from rdmc_jax._kernel import Noise
from rdmc_jax._physics import System
from rdmc_jax._planning import pick_solver
from rdmc_jax.observables import mean_field

HBAR, T0 = 0.7, 0.3


def particle(p, q, t):
    return p @ p / 2 + jnp.sum(q**4) / 4 - q[0] * jnp.sin(2 * t)


def kerr(p, q, t):
    return 0.2 * (p @ p + q @ q) ** 2 - q[0] * jnp.sin(2 * t)


def loss(p, q):
    return mean_field(p, q, HBAR) * np.array([0.9, 0.4])[: len(p)]


def pair_loss(p, q):
    """Its two noises do not commute."""
    return 0.6 * mean_field(p, q, HBAR)[:1] ** 2


GAS = rd.models.bose_gas(2, 3.0, 0.8, hbar=HBAR)
HAMILTONIANS = {"particle": particle, "kerr": kerr, "gas": GAS}
SCHEMES = {
    "split particle": ("particle", loss, None, 2),
    "Lawson": ("kerr", loss, None, 2),
    "split gas": ("gas", loss, None, 2),
    "frozen noise": ("kerr", pair_loss, None, 2),
    "frozen noise in a gas": ("gas", pair_loss, None, 2),
    "Euler": ("kerr", loss, diffrax.Euler(), 1),
    "Heun, additive": ("kerr", loss, diffrax.Heun(), 2),
    "ShARK": ("kerr", loss, diffrax.ShARK(), 2),
    "GeneralShARK, additive": ("kerr", loss, diffrax.GeneralShARK(), 2),
    **{name: ("kerr", loss, getattr(diffrax, name)(), 2) for name in ("SRA1", "SlowRK", "SPaRK")},
    **{
        name: ("kerr", loss, getattr(diffrax, name)(), 1)
        for name in ("Midpoint", "Ralston", "Bosh3", "Tsit5", "Dopri5", "Dopri8", "SEA")
    },
    "Heun": ("kerr", pair_loss, diffrax.Heun(), 1),
    "GeneralShARK": ("kerr", pair_loss, diffrax.GeneralShARK(), 1),
}


def observable(x):
    return jnp.sin(x[0] + 0.5 * x[-1]) + x[0] * x[-1] ** 2


def generator(H, jumps, dof):
    """Of the Stratonovich equation, on functions of (x, t), written out term by term."""

    def flow(function, x):
        return omega(dof) @ jax.jacfwd(lambda x: function(x[:dof], x[dof:]))(x).T

    def noises(x):
        parts = (lambda p, q, part=part: part(jumps(p, q)) for part in (jnp.real, jnp.imag))
        return HBAR * jnp.concatenate([flow(part, x) for part in parts], 1)

    def applied(f):
        def result(x, t):
            L, held = jumps(x[:dof], x[dof:]), H if H is GAS else lambda p, q: H(p, q, t)
            drift = flow(held, x) + noises(x) @ jnp.concatenate([L.imag, -L.real])
            slopes = jax.jacfwd(lambda x: jax.grad(f)(x, t) @ noises(x))(x)
            return jax.jvp(f, (x, t), (drift, 1.0))[1] + jnp.trace(slopes @ noises(x)) / 2

        return result

    return applied


def start_for(H):
    return jnp.array([0.6, -0.4, 1.1, 0.8][: 4 if H is GAS else 2])


@functools.cache
def exact_series(name, jumps):
    """The true mean after a step h is this polynomial in h, up to h^2."""
    H = HAMILTONIANS[name]
    x, f = start_for(H), lambda x, t: observable(x)
    G = generator(H, jumps, len(x) // 2)
    return np.polynomial.Polynomial(jax.jit(lambda: [f(x, T0), G(f)(x, T0), G(G(f))(x, T0) / 2])())


@pytest.mark.slow
@pytest.mark.parametrize("name", SCHEMES)
def test_weak_order(name):
    kind, jumps, given, order = SCHEMES[name]
    H = HAMILTONIANS[kind]
    x, exact = start_for(H), exact_series(kind, jumps)
    system = System.of(rd.lindblad(H, jumps), len(x) // 2, jnp.array(HBAR))
    solver = pick_solver(system, given, 0.01)
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)  # Exact up to h^(5/2).
    picks = np.array(list(itertools.product(range(3), repeat=4 * solver.rows(system)))).T
    real, imag = nodes[picks].reshape(2, 2, solver.rows(system), -1)
    y = Batch(as_coordinates(x[:, None] + 0 * real[0, :1]), jnp.array(T0))

    @jax.jit
    def mean(h):
        ends = as_points(solver.noisy_step(system, y, h, real + 1j * imag).y)
        return jnp.average(observable(ends), weights=weights[picks].prod(0))

    measured = np.log2((mean(0.002) - exact(0.002)) / (mean(0.001) - exact(0.001))) - 1
    assert solver.convergence_order == order and abs(measured - order) < 0.1


def test_a_step_of_linear_loss_is_exact_however_long():
    system = System.of(rd.lindblad(lambda p, q: 0.0, loss), 2, jnp.array(HBAR))
    solver, kept = pick_solver(system, None, 0.01), np.exp(-5 * np.array([0.9, 0.4]) ** 2)

    def end(normals):
        y = Batch(as_coordinates(jnp.ones((4, 1))), jnp.zeros(()))
        return solver.noisy_step(system, y, jnp.array(5.0), normals + 0j)

    def q(normals):
        return jnp.ravel(jnp.array(end(normals).y.q))

    quiet = jnp.zeros((2, 2, 1))
    np.testing.assert_allclose(q(quiet), kept**0.5, rtol=1e-13)
    variances = (jax.jacfwd(q)(quiet) ** 2).sum((1, 2, 3))
    np.testing.assert_allclose(variances, HBAR / 2 * (1 - kept), rtol=1e-13)


def test_the_noise_is_white_and_half_steps_follow_the_same_path():
    noise = Noise.of(jax.random.key_data(jax.random.key(7)), jnp.arange(4096))

    def drawn(steps, is_halved):
        return noise.for_step(jnp.array(steps), jnp.array(is_halved), 2, lambda normals, _: normals)

    halves = np.array([drawn(3.0, True), drawn(3.5, True)])
    np.testing.assert_allclose(halves.sum(1) / 2**0.5, drawn(3.0, False), atol=1e-14)
    rows = np.concatenate([halves.reshape(-1, 4096), np.reshape(drawn(4.0, False), (-1, 4096))])
    rows = np.concatenate([rows.real, rows.imag])
    rows = np.concatenate([rows, np.roll(rows, 1, 1)])
    assert np.abs(np.cov(rows) - np.eye(len(rows))).max() < 5 * (2 / 4096) ** 0.5
    assert stats.kstest(rows[:24].ravel(), "norm").pvalue > 1e-3


def test_the_generator_is_threefry():
    """The vector is from the tests of Random123, the generator's own library."""
    words = np.array([0x13198A2E, 0x03707344, 0x243F6A88, 0x85A308D3], np.uint32)
    assert list(map(int, threefry(words[:2], *words[2:]))) == [0xC4923A9C, 0x483DF7A0]


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, diffrax.Heun()])
def test_the_step_error_bounds_the_true_one(solver):
    """A strong drive makes it far larger than the standard error."""
    system = rd.lindblad(lambda p, q: (p @ p + q @ q) / 2 - 30 * q[0], mean_field)
    ts, rate = np.array([1.0, 3.0]), 0.5 + 1j
    settings = {"method": rd.Full(), "ode_tol": 3e-3, "solver": solver, "samples": 2**17}
    result = rd.expectation(system, rd.coherent_state(0), mean_field, ts, **settings)
    error = np.abs(result.value[:, 0] - 30j / 2**0.5 * -np.expm1(-rate * ts) / rate)
    assert np.all(np.abs(error - result.step_error[:, 0]) < 4 * result.stderr[:, 0] + 0.1 * error)
    assert result.step_error.max() < 3e-3 * (np.abs(result.value).max() + 1)
    assert result.step_error.max() > 5 * result.stderr.max()
