"""A term with an exact flow is one small class. Drives, losses and gradients then work with it."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._core import Coordinates
from rdmc_jax._kernel import Extrapolation, SplitStep
from rdmc_jax._physics import Drift, Kick, System, Term
from rdmc_jax._physics.terms import sum_of
from rdmc_jax.observables import mean_field
from tests.dynamics.test_split_step import MODELS


class Kerr(Term):
    """chi n^2 / 2, which turns each mode at a rate that follows its action n."""

    chi: jax.Array

    def energy(self, p, q, t):
        return self.chi * jnp.sum((p * p + q * q) ** 2) / 8

    def flow(self, p, q, t, duration):
        z = (q + 1j * p) * jnp.exp(-0.5j * self.chi * (p * p + q * q) * duration)
        return z.imag, z.real


class Pump(Term):
    """It pushes in a direction that turns, so that it does not commute with itself later on."""

    is_timed: ClassVar[bool] = True

    def energy(self, p, q, t):
        return jnp.sum(q * jnp.cos(2 * t) + p * jnp.sin(2 * t)) * jnp.where(t < 1.2, 1, 0.4)

    def flow(self, p, q, t, duration):
        push = duration * jnp.where(t < 1.2, 1, 0.4)
        return p - push * jnp.cos(2 * t), q + push * jnp.sin(2 * t)


ALPHA, TS = rd.coherent_state(1.5), np.array([0.7, 2.0])


def mean(H, **settings):
    return rd.expectation(H, ALPHA, mean_field, TS, method=rd.Full(), samples=256, **settings)


def cavity(chi):
    return sum_of(Kerr(chi), Pump())


def without_its_terms(H):
    return lambda p, q, t: H(p, q, t)


@pytest.mark.slow
def test_with_a_drive():
    split, plain = mean(cavity(0.3)), mean(without_its_terms(cavity(0.3)))
    assert [each.record.settings["solver"] for each in (split, plain)] == [
        "SplitStep",
        "Extrapolation",
    ]
    np.testing.assert_allclose(split.value, plain.value, atol=1e-6)


@pytest.mark.slow
def test_with_a_drive_and_losses_under_grad():
    def loss(chi, wrapped=lambda H: H):
        system = rd.lindblad(wrapped(cavity(chi)), lambda p, q: 0.7 * mean_field(p, q))
        return mean(system, ode_tol=1e-3).value[-1, 0].real

    value, slope = jax.value_and_grad(loss)(0.3)
    assert slope == pytest.approx(float(loss(0.3 + 1e-5) - loss(0.3 - 1e-5)) / 2e-5, rel=1e-6)
    # The two schemes take other steps, and so meet other noise.
    plain = mean(rd.lindblad(without_its_terms(cavity(0.3)), lambda p, q: 0.7 * mean_field(p, q)))
    assert abs(value - plain.value[-1, 0].real) < 4 * 2**0.5 * plain.stderr[-1, 0]


@pytest.mark.slow
def test_the_gradient_of_a_closed_system_runs_the_flows_back():
    def loss(chi):
        return mean(cavity(chi)).value[-1, 0].real

    assert jax.grad(loss)(0.3) == pytest.approx(float(loss(0.3001) - loss(0.2999)) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("place", [0, 2])
def test_a_pumped_lattice_keeps_its_split_steps_and_every_member_its_order(place):
    model, dof = MODELS["by a matrix"]
    terms = list(model.split_form().terms)
    terms.insert(place, Pump())
    system, solver = System.of(sum_of(*terms), dof), SplitStep()
    start = system.initial_batch(Coordinates(*np.random.default_rng(0).normal(size=(2, dof, 1))))
    end = jax.jit(lambda count, member: solver.many_steps(system, start, 1 / count, count, member))
    truth = Extrapolation().many_steps(system, start, jnp.array(1 / 32), 32)
    for number, member in enumerate(solver.members):
        count = 8 if member.order > 4 else 32
        ends = [end(n, number) for n in (count, 2 * count)]
        coarse, fine = (np.abs(np.subtract(each.y, truth.y)).max() for each in ends)
        assert np.log2(coarse / fine) > member.order - 0.5, member
    np.testing.assert_allclose(ends[1].work, truth.work, atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_a_models_terms_add_up_to_it(name):
    model, dof = MODELS[name]
    points = np.random.default_rng(1).normal(size=(3, 2, dof))
    gaps = [sum_of(*model.split_form().terms)(*x) - model(*x) for x in points]
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-11)  # Weyl's ordering adds a constant.


def test_a_particles_terms_add_up_to_it():
    system, (p, q) = System.of(rd.models.henon_heiles(), 2), jnp.array([[0.3, -0.2], [0.1, 0.5]])
    assert sum_of(Kick(system.H), Drift(system.H))(p, q) == pytest.approx(system.H(p, q))
