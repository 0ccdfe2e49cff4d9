"""Thermal states with their flat directions frozen, against Wilson's normal modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import rdmc_jax as rd
from tests.cases import SI_HBAR, Units, assert_within_errors
from tests.cli.jobs import rdmc, written

ANGLE, MASSES = 1.82, np.repeat([29156.0, 1837.0, 1837.0], 3)
WATER = 1.81 * np.array([[0, 0, 0], [1, 0, 0], [np.cos(ANGLE), np.sin(ANGLE), 0]])
BOHR = 5.29177e-11
ATOMIC_IN_SI = Units(SI_HBAR / BOHR, BOHR, 2.41888e-17)


def water(p, q, stiffness=0.5, length=1.81):
    bonds = q.reshape(3, 3)[1:] - q[:3]
    r = jnp.linalg.norm(bonds, axis=1)
    bend = jnp.arccos(bonds[0] @ bonds[1] / r.prod()) - ANGLE
    return jnp.sum(p * p / MASSES) / 2 + stiffness * jnp.sum((r - length) ** 2) / 2 + 0.08 * bend**2


def carbon_dioxide(p, q):
    bonds = q.reshape(3, 3)[1:] - q[:3]
    r = jnp.linalg.norm(bonds, axis=1)
    bend = 1 + bonds[0] @ bonds[1] / r.prod()
    return jnp.sum(p * p / MASSES) / 2 + jnp.sum((r - 2.2) ** 2) / 2 + 0.2 * bend


def covariance_of(alpha):
    factor = alpha.displacements(jnp.eye(alpha.sampled_dims))
    return factor @ factor.T


def wilsons(H, q, temperature, vibrations):
    roots = np.sqrt(MASSES)
    squares, modes = np.linalg.eigh(jax.hessian(H, 1)(0 * q, q) / roots / roots[:, None])
    w, modes = np.sqrt(squares[-vibrations:]), modes[:, -vibrations:]
    actions = 0.5 / (np.tanh(w / 2 / temperature) if temperature else 1)
    in_p, in_q = roots[:, None] * modes * np.sqrt(actions * w), modes / roots[:, None]
    in_q = in_q * np.sqrt(actions / w)
    return in_p @ in_p.T, in_q @ in_q.T


@pytest.mark.slow
@pytest.mark.parametrize("units", [Units(), ATOMIC_IN_SI])
@pytest.mark.parametrize(
    ("H", "atoms", "vibrations", "temperature"),
    [
        (water, WATER, 3, 0.0),
        (water, Rotation.from_rotvec([0.3, 1, 2]).apply(WATER) + 5, 3, 0.005),
        (carbon_dioxide, np.outer([0, 2.2, -2.2], [0, 0, 1]), 4, 0.001),
    ],
)
def test_only_the_vibrations_have_a_width(H, atoms, vibrations, temperature, units):
    def in_units(p, q):
        return units.hbar / units.t * H(p / units.p, q / units.q)

    q, warmth = atoms.ravel().astype(float), temperature * units.hbar / units.t
    alpha = rd.thermal_state(in_units, 0 * q, units.q * q, warmth, units.hbar, zero_modes="freeze")
    scales = np.repeat([units.p, units.q], 9)
    found = covariance_of(alpha) / scales / scales[:, None]
    in_p, in_q = wilsons(H, q, temperature, vibrations)
    np.testing.assert_allclose(found[:9, :9], in_p, atol=1e-8)
    np.testing.assert_allclose(found[9:, 9:], in_q, atol=1e-11)
    np.testing.assert_allclose(found[:9, 9:], 0, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_rounded_geometry_gives_no_rotation_a_width(seed):
    q = WATER.ravel() + 1e-3 * np.random.default_rng(seed).normal(size=9)
    alpha = rd.thermal_state(water, 0 * q, q, 0.001, zero_modes="freeze")
    assert water(alpha.p, alpha.q) < 1e-25
    _, in_q = wilsons(water, np.asarray(alpha.q), 0.001, 3)
    np.testing.assert_allclose(covariance_of(alpha)[9:, 9:], in_q, atol=1e-11)


def test_freezing_one_mode_leaves_the_others_as_they_were():
    root = np.random.default_rng(0).normal(size=(6, 6))

    def H(p, q):
        return (x := jnp.concatenate([p[:3], q[:3]])) @ (root @ root.T + np.eye(6)) @ x / 2

    def with_a_free_mode(p, q):
        return H(p, q) + p[3] ** 2

    frozen = rd.thermal_state(with_a_free_mode, *np.zeros((2, 4)), 0.8, 0.7, zero_modes="freeze")
    truth, own = rd.thermal_state(H, *np.zeros((2, 3)), 0.8, 0.7).covariance, np.r_[0:3, 4:7]
    np.testing.assert_allclose(covariance_of(frozen)[own][:, own], truth, atol=1e-12)


@pytest.mark.slow
def test_the_gradient_follows_the_force_field_and_its_minimum():
    def bond_squared(s):
        def H(p, q):
            return water(p, q, 0.5 + s, 1.81 + s)

        alpha = rd.thermal_state(H, np.zeros(9), WATER.ravel(), 0.004 + s / 10, zero_modes="freeze")
        q = alpha.points(jnp.sin(jnp.arange(18.0)[:, None] ** 2))[9:, 0]
        return jnp.sum((q[3:6] - q[:3]) ** 2)

    step, compiled = 1e-6, jax.jit(bond_squared)
    truth = (compiled(step) - compiled(-step)) / (2 * step)
    assert jax.jit(jax.grad(bond_squared))(0.0) == pytest.approx(float(truth), 1e-5)
    assert np.isnan(compiled(0.1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("H", "p", "q", "zero_modes", "message"),
    [
        (water, np.zeros(9), WATER.ravel(), "refuse", 'pass zero_modes="freeze"'),
        (water, np.zeros(9), WATER.ravel(), "frozen", "zero_modes must be 'refuse' or 'freeze'"),
        (water, np.zeros(9), 1.05 * WATER.ravel(), "freeze", "its slope points to one near"),
        (water, MASSES * 1e-4, WATER.ravel(), "freeze", "its slope points to one near"),
        (lambda p, q: p @ p + q[0] ** 2 - 1e-3 * q[1] ** 2, [0, 0], [0, 0], "freeze", "saddle"),
        (lambda p, q: p @ p, [0, 0], [0, 0], "freeze", "has no vibration"),
    ],
)
def test_refusals(H, p, q, zero_modes, message):
    with pytest.raises(ValueError, match=message):
        rd.thermal_state(H, p, q, 0.0, zero_modes=zero_modes)


JOB = """
[hamiltonian]
function = "own.py:H"
[alpha]
p = [0, 0]
q = [0, 0]
temperature = 0
zero_modes = "freeze"
[run]
quantity = "expectation"
observables = "own.py:squares"
times = [0, 3]
"""
OWN = "H = lambda p, q: p @ p / 2 + (q[0] - q[1]) ** 2\nsquares = lambda p, q: q * q\n"


def test_a_job_freezes_a_centre_of_mass(tmp_path):
    written(tmp_path, OWN, "own.py")
    assert rdmc("run", written(tmp_path, JOB)) == 0
    result = rd.load(tmp_path / "job.nc").map(lambda mean: mean["squares"])
    assert_within_errors(result, np.full((2, 2), 1 / 8), floor=1e-3)


def chain(error):
    stiffness = 4 * np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]) + error
    return lambda p, q: p @ p / 2 + q @ stiffness @ q / 2


@pytest.mark.parametrize(("error", "zero_modes"), [(1e-6, "freeze"), (-1e-6, "freeze"), (0.01, 1)])
def test_a_symmetry_that_is_not_exact_is_frozen(error, zero_modes):
    alpha = rd.thermal_state(chain(error), np.zeros(3), np.zeros(3), 0.5, zero_modes=zero_modes)
    frequencies = np.array([2, 12**0.5])
    variances = np.r_[0, np.sort(1 / (2 * frequencies * np.tanh(frequencies)))]
    np.testing.assert_allclose(
        np.linalg.eigvalsh(covariance_of(alpha)[3:, 3:]), variances, atol=1e-9
    )


def test_a_direction_that_is_only_soft_needs_a_count():
    with pytest.raises(ValueError, match="frequencies are 0.05, 0.58, 1. .*zero_modes=6"):
        rd.thermal_state(chain(0.01), np.zeros(3), np.zeros(3), 0.5, zero_modes="freeze")


@pytest.mark.parametrize("zero_modes", ["refuse", "freeze"])
def test_a_bend_with_no_derivative_is_not_called_a_saddle(zero_modes):
    def H(p, q):
        a, b = q[:3] - q[3:6], q[6:] - q[3:6]
        lengths = jnp.linalg.norm(a), jnp.linalg.norm(b)
        bend = jnp.arccos(a @ b / lengths[0] / lengths[1]) - np.pi
        return p @ p / 2 + (lengths[0] - 9) ** 2 + (lengths[1] - 9) ** 2 + bend**2

    with pytest.raises(ValueError, match="H must have second derivatives"):
        rd.thermal_state(H, np.zeros(9), np.r_[-9, np.zeros(5), 9, 0, 0], 0, zero_modes=zero_modes)
