"""Split steps, against SciPy's integration of each model's own gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rdmc_jax as rd
from rdmc_jax._core import Batch, Coordinates, cos_sin
from rdmc_jax._kernel import SplitStep
from rdmc_jax._physics import System
from rdmc_jax._planning import packet_dynamics


def ring_with_flux(sites):
    J = np.exp(0.4j) * np.roll(np.eye(sites), 1, 1)
    return rd.models.bose_hubbard(
        J=J + J.conj().T, U=0.2, energies=np.sin(np.arange(sites)), hbar=0.7
    )


MODELS = {
    "by a matrix": (ring_with_flux(5), 5),
    "by an FFT": (ring_with_flux(25), 25),
    "an open chain": (rd.models.bose_hubbard(6, 0.8, 0.3, periodic=False), 6),
    "a user's own terms": (
        rd.models.bose_gas(
            (2, 3, 4),
            (3.0, 4.0, 5.0),
            0.2,
            lambda x, y, z: np.cos(x) + y / 5,
            hbar=0.7,
            dispersion=lambda kx, ky, kz: np.hypot(kx, 2 * ky) / 2 + kz / 3,
            local=lambda n: n**2.5 / 20,
        ),
        24,
    ),
}


def problem(name, t=1.0):
    model, dof = MODELS[name]
    x, slope = np.random.default_rng(dof).normal(size=2 * dof), jax.jit(jax.grad(model, (0, 1)))

    def field(_, x):
        by_p, by_q = slope(*np.split(x, 2))
        return np.r_[-np.asarray(by_q), by_p]

    truth = solve_ivp(field, (0, t), x, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    start = Coordinates(*jnp.asarray(x).reshape(2, dof, 1))
    return System.of(model, dof), Batch(start), lambda end: abs(np.ravel(end.y) - truth).max()


@pytest.mark.parametrize("name", MODELS)
def test_each_member_has_its_order(name):
    (system, start, error), solver = problem(name), SplitStep()
    end = jax.jit(lambda count, member: solver.many_steps(system, start, 1 / count, count, member))
    for number, member in enumerate(solver.members):
        count = 8 if member.order > 4 else 32
        coarse, fine = (error(end(n, number)) for n in (count, 2 * count))
        assert np.log2(coarse / fine) > member.order - 0.5, member


def test_the_fast_cosine_and_sine_err_by_a_rounding_of_the_angle():
    angles = np.r_[
        np.random.default_rng(0).normal(size=4000) * np.geomspace(1e-9, 1e9, 4000), np.pi
    ]
    cos, sin = jax.jit(cos_sin)(angles)
    assert np.all(abs(cos + 1j * sin - np.exp(1j * angles)) < 2e-15 + 4e-16 * abs(angles))
    np.testing.assert_allclose(cos**2 + sin**2, 1, atol=1e-15, rtol=0)


@pytest.mark.slow
def test_close_times_take_a_cheaper_member_that_still_meets_the_tolerance():
    model, ts = rd.models.bose_hubbard(6, 1.0, 0.004), np.linspace(0, 6, 200)
    alpha = rd.coherent_state(occupations=500 + 200 * np.sin(np.arange(6)))
    system, members = System.of(model, 6), []
    for ode_tol in (1e-3, 1e-5, 3e-8):
        dynamics = packet_dynamics(system, alpha, ts, ode_tol, None)
        start = Batch(Coordinates(alpha.p[:, None], alpha.q[:, None]))
        energies = map(system.energy, (dynamics.flow.advance(start, 6.0), start))
        assert dynamics.drift(*energies) < ode_tol
        members.append(dynamics.flow.member)
    assert members[0] < members[1] < members[2]
