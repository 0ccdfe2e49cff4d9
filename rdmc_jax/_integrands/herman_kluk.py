"""What a trajectory adds to a quantum amplitude, by Herman and Kluk's propagator.

<beta|alpha(t)> = integral of  <beta|x_t> R exp(i S / hbar) <x|alpha>  d^2D x / (2 pi hbar)^D
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._core import Flag, LaneFlags, Matrices, Scalar, Stacked, Times, product, solved, untimed
from .._dynamics import Flow, Semiclassical
from .._sampling import Chunk, Integrand, Itinerary, Observer, Tally
from .._tracing import is_differentiated, on_host, repeat
from .frozen import Amplitudes, FrozenGaussians, amplitudes_of, exponential
from .gaussian_integral import row_sum
from .overlap import tally_overlaps


class Propagator(Integrand):
    """Carries the action and the prefactor, in stretches over which the branch is plain."""

    # Its many short kernels cost more to start than the cache would save.
    cpu_batching: ClassVar[int] = 4

    gaussians: FrozenGaussians
    stretch: Scalar

    @property
    def tangents(self) -> int:
        return len(self.gaussians.to_xi)

    @property
    def width(self) -> int:
        return 2

    @property
    def combinations(self) -> Matrices | None:
        return None

    @abc.abstractmethod
    def amplitudes(self, chunk: Chunk, state: Semiclassical) -> Amplitudes:
        """What each trajectory adds, but for the constant c."""

    def begin(self, chunk: Chunk) -> Semiclassical:
        shape, metric = self.gaussians.shape, self.gaussians.metric
        return Semiclassical.at_start(chunk.departure, shape, metric, self.combinations)

    def points(self, state: Semiclassical) -> Stacked:
        return state.y

    def advance(self, flow: Flow, state: Semiclassical, duration: Scalar) -> Semiclassical:
        span = jnp.abs(lax.stop_gradient(duration))
        step = span / jnp.maximum(jnp.ceil(span / flow.step - 1e-6), 1)
        is_short = (step > 0) & (step < self.stretch)
        longest = jnp.where(is_short, jnp.floor(self.stretch / step) * step, self.stretch)
        count = jnp.maximum(jnp.ceil(span / longest - 1e-6), 1).astype(int)
        return repeat(lambda state: flow.carry(state, duration / count), count, state)

    def itinerary(self, ts: Times, per_time: PyTree[Array]) -> Itinerary:
        """The overlap at t = 0 is known, unless its derivatives in time are wanted."""
        return super().itinerary(ts, (on_host(ts) == 0) & ~is_differentiated(ts))

    def observer(self, chunk: Chunk) -> Observer:
        first = self.gaussians.initial_overlap()

        def observe(state: Semiclassical, alive: LaneFlags, at_start: Flag) -> Tally:
            values = self.gaussians.scale * self.amplitudes(chunk, state)
            return tally_overlaps(chunk, jnp.where(at_start, first, values), alive)

        return observe


class HermanKluk(Propagator):
    """For starts with `variance` times the covariance of Husimi's density, |<x|alpha>|^2."""

    variance: float = eqx.field(static=True)

    def amplitudes(self, chunk: Chunk, state: Semiclassical) -> Amplitudes:
        gaussians, dof = self.gaussians, len(chunk.start.p)
        start, end = gaussians.departure(chunk.start), gaussians.arrival(untimed(state.y))
        weight = row_sum(start.xi**2) * (1 / self.variance - 0.5) + dof * jnp.log(self.variance)
        own = lax.complex(weight, start.phase + state.action / gaussians.hbar)
        return gaussians.prefactor(state) * exponential(own + gaussians.log_end(end))


class ThawedGaussian(Propagator):
    """The whole integral where H is quadratic, from one trajectory at the centroid.

    The packet has become exp(i S / hbar) / conj(R) times a displaced exp(a^+ X a^+ / 2) |0>, whose
    squeeze X is bounded. So the amplitude keeps its digits however far a saddle has stretched it.
    """

    def amplitudes(self, chunk: Chunk, state: Semiclassical) -> Amplitudes:
        gaussians = self.gaussians
        end, tangents = gaussians.arrival(untimed(state.y)), jnp.hstack(state.shape)[..., 0]
        in_p, in_q = jnp.split(tangents @ gaussians.to_xi.T, 2, 1)
        X, a = jnp.linalg.solve(in_q + 1j * in_p, in_q - 1j * in_p).conj(), amplitudes_of(end.xi)
        pulled = X @ a.conj()
        exponent = jnp.sum(a.conj() * (pulled - a), 0) / 2
        exponent += 1j * (state.action / gaussians.hbar - end.phase)
        root = gaussians.prefactor(state).conj()
        if (Z := gaussians.squeeze) is not None:
            slope = (a - pulled)[:, None]
            both = solved(jnp.eye(len(X))[..., None] - product(Z, X[..., None]), product(Z, slope))
            exponent, root = exponent + jnp.sum(slope * both.solution, (0, 1)) / 2, root * both.root
        return jnp.exp(exponent) / root
