"""A method, a sampler, a solver, a state or an estimator is one class, and nothing else changes."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr

import rdmc_jax as rd
from rdmc_jax._capture import fields, stacked
from rdmc_jax._core import Coordinates
from rdmc_jax._estimators import estimate
from rdmc_jax._kernel import Integrand, Sampler, Solver
from rdmc_jax._kernel.sampler import Draw
from rdmc_jax._physics import State, Subspace
from rdmc_jax._planning import Method, Quantity, Routes
from tests.cases import assert_within_errors

H, ALPHA, TS = rd.models.harmonic(), rd.WavePacket(0, 1), np.array([0.0, 1.0, 2.0])


def position(p, q):
    return q[0]


def test_a_method():
    class MeanField(Method):
        def routes(self, problem, plan, request):
            centroid = problem.alpha.centroid
            starts = Subspace(centroid, jnp.zeros((2, 0)))
            return Routes.only(problem.sampled(starts, request.sampler))

    result = rd.expectation(H, ALPHA, lambda p, q: q[0] ** 2, TS, method=MeanField())
    np.testing.assert_allclose(result.value, np.cos(TS) ** 2, atol=1e-7)
    assert (result.method, result.samples) == ("MeanField", 1)


def test_a_sampler(tmp_path):
    class Antithetic(Sampler):
        def draw(self, key, index, dims, samples):
            turn, replicate = jnp.divmod(index, self.replicates)
            pair = turn // 2 * self.replicates + replicate
            normals = rd.Random().draw(key, pair, dims, samples).normals
            return Draw(normals * (1 - 2 * (turn % 2)), jnp.ones(len(index)))

    settings = {"method": rd.Full(), "sampler": Antithetic(), "checkpoint": tmp_path / "run.nc"}
    rd.expectation(H, ALPHA, position, TS, samples=48, **settings)
    result = rd.expectation(H, ALPHA, position, TS, samples=64, **settings)
    np.testing.assert_allclose([result.value, result.stderr], [np.cos(TS), 0 * TS], atol=1e-7)


def test_a_solver():
    class Leapfrog(Solver):
        convergence_order = 2

        def single_step(self, system, batch, h):
            H, y = system.H, batch.y
            p = y.p + h / 2 * fields(H, y).p
            q = y.q + h * fields(H, Coordinates(p, y.q)).q
            return batch._replace(y=Coordinates(p + h / 2 * fields(H, Coordinates(p, q)).p, q))

    result = rd.expectation(H, ALPHA, position, TS, solver=Leapfrog(), ode_tol=1e-5)
    np.testing.assert_allclose(result.value, np.cos(TS), atol=1e-4)
    assert result.record.settings["solver"] == "Leapfrog"


def test_a_state():
    class Ring(State):
        radius: jax.Array

        def displacements(self, normals):
            angle = 2 * jnp.pi * ndtr(normals[:1])
            return self.radius * jnp.concatenate([jnp.sin(angle), jnp.cos(angle)])

        def in_widths(self, displacements):
            return displacements / self.radius

        def shape_parameters(self):
            return {"radius": self.radius}

    ring = Ring(jnp.zeros(1), jnp.zeros(1), jnp.array(1.0), jnp.array(2.0))
    result = rd.expectation(H, ring, lambda p, q: q[0] ** 4, TS)
    assert_within_errors(result, np.array(3 / 8 * 2**4))
    with pytest.raises(TypeError, match="a Gaussian unless the method is rd.Full"):
        rd.expectation(H, ring, position, TS, method=rd.Reduced())


def test_an_estimator():
    class Product(Integrand):
        def observer(self, chunk):
            first = chunk.start.q[0]
            return lambda batch, alive, _: chunk.tally(stacked(batch.y).q[0] * first, alive)

    class PositionCorrelation(Quantity):
        name: ClassVar[str] = "position_correlation"

        def integrand(self):
            return Product()

    result = estimate(H, ALPHA, PositionCorrelation(), TS, {})
    assert_within_errors(result, 1.5 * np.cos(TS))
    with pytest.raises(ValueError, match="position_correlation, which has no reduced form"):
        estimate(H, ALPHA, PositionCorrelation(), TS, {"method": rd.Reduced()})
