"""What a trajectory adds to a quantum amplitude, by Herman and Kluk's propagator.

<beta|alpha(t)> = integral of  <beta|x_t> R exp(i S / hbar) <x|alpha>  d^2D x / (2 pi hbar)^D

The frozen Gaussians |x> have alpha's shape. With z an offset in alpha's widths, its complex
amplitude is a = (z_q + i z_p) / 2. Vectors called xi are z / 2, so that |xi| = |a|. Then

    <x|alpha> = exp(-|a|^2 / 2 + i (p + p_alpha) . (q - q_alpha) / 2 hbar)
    <beta|x> = c exp(-|a|^2 / 2 + a Z a / 2 - i (p + p_beta) . (q - q_beta) / 2 hbar)

With Re b_alpha = L L^T and B = (b_alpha + conj(b_beta)) / 2, the squeeze is Z = L^T B^-1 L - 1, and
c = (det Re b_alpha det Re b_beta)^(1/4) / det(B)^(1/2). They are 0 and 1 if the two shapes are one.
"""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, PyTree

from .._capture import compiled, is_differentiated, on_host, repeat
from .._core import (
    Batch,
    Coordinates,
    Flag,
    Half,
    LaneFlags,
    Lanes,
    Matrices,
    Matrix,
    Points,
    Scalar,
    Times,
    cos_sin,
    product,
    row_sum,
    solved,
)
from .._physics import WavePacket
from .angles import nearest_image
from .flow import Flow
from .integrand import Chunk, Integrand, Observer, OutputSchedule
from .overlap import tally_overlaps, transformed
from .prefactor import action_of, shape_of, with_prefactor
from .sums import Tally

Amplitudes = Complex[Array, " lanes"]


class Passage(NamedTuple):
    """Where trajectories are, as seen from one of the two packets."""

    xi: Points
    phase: Lanes  # (p + p_packet) . (q - q_packet) / 2 hbar


class FrozenGaussians(NamedTuple):
    """The constants of the module's formulas, which all trajectories share."""

    hbar: Scalar
    to_xi: Matrix
    origin: Coordinates
    target: Coordinates
    periods: Half | None
    squeeze: Matrices | None
    scale: Complex[Array, ""]  # c
    # The complex tangents at t = 0, and the combinations of them that are the real xi's images.
    shape: Coordinates
    metric: Half
    unit_combinations: Complex[Array, "n D"]
    # The prefactor's matrix is [0] + Q [1], made accretive by a constant factor.
    prefactor_terms: Complex[Array, "2 D D 1"]

    def passage(self, centre: Coordinates, y: Coordinates, periods: Half | None = None) -> Passage:
        offset = nearest_image(Coordinates(y.p - centre.p, y.q - centre.q), periods)
        phase = row_sum((y.p + centre.p) * offset.q) / (2 * self.hbar)
        return Passage(transformed(self.to_xi, offset), phase)

    def departure(self, y: Coordinates) -> Passage:
        return self.passage(self.origin, y)

    def arrival(self, y: Coordinates) -> Passage:
        return self.passage(self.target, y, self.periods)

    def log_end(self, end: Passage) -> Amplitudes:
        """The logarithm of <beta|x> / c."""
        plain = lax.complex(-row_sum(end.xi**2) / 2, -end.phase)
        if self.squeeze is None:
            return plain
        a = amplitudes_of(end.xi)
        return plain + row_sum(a * product(a[None], self.squeeze)[0]) / 2

    def initial_overlap(self) -> Amplitudes:
        """The overlap <beta|alpha>, in one lane."""
        return self.scale * exponential(self.log_end(self.arrival(self.origin)))

    def prefactor(self, batch: Batch) -> Amplitudes:
        """R, from the root that was followed in the motion's own metric."""

        def converted(Q: Matrices) -> Amplitudes:
            return solved(self.prefactor_terms[0] + product(Q, self.prefactor_terms[1])).root

        return batch.extras.root * converted(shape_of(batch).q) * (1 / converted(self.shape.q))


def amplitudes_of(xi: Float[Array, "*k n lanes"]) -> Complex[Array, "*k D lanes"]:
    in_p, in_q = jnp.split(xi, 2, -2)
    return lax.complex(in_q, in_p)


def exponential(exponent: Amplitudes) -> Amplitudes:
    """The complex exponential. XLA's own is several times slower."""
    size, (cos, sin) = jnp.exp(exponent.real), cos_sin(exponent.imag)
    return lax.complex(size * cos, size * sin)


@compiled()
def frozen_gaussians(
    alpha: WavePacket, beta: WavePacket | None, periods: Half | None, metric: Half
) -> FrozenGaussians:
    """Work out what all trajectories share. With no `beta`, the target is alpha."""
    b, one = alpha.b, jnp.eye(alpha.dof)
    squeeze, scale = None, jnp.ones((), complex)
    if beta is not None:
        L, theirs = jnp.linalg.cholesky(b.real), jnp.linalg.cholesky(beta.b.real)
        mixed = jnp.linalg.solve(L, jnp.linalg.solve(L, (b + beta.b.conj()) / 2).T)
        inverse, root = solved(mixed[..., None], one[..., None] + 0j)
        squeeze = inverse - one[..., None]
        scale = jnp.prod(jnp.sqrt(jnp.diagonal(theirs) / jnp.diagonal(L))) / root[0]

    by_p, by_q = jnp.split(2 * alpha.factor.T, 2)
    P, Q = jnp.split(by_q - 1j * by_p, 2, 1)
    divisor = metric * Q + 1j * P
    accretive = jnp.linalg.solve(b + metric * one, 2 * metric * one)
    target = beta or alpha
    return FrozenGaussians(
        hbar=alpha.hbar,
        to_xi=alpha.whitening / 2,
        origin=Coordinates(alpha.p[:, None], alpha.q[:, None]),
        target=Coordinates(target.p[:, None], target.q[:, None]),
        periods=periods,
        squeeze=squeeze,
        scale=scale,
        shape=Coordinates(*(jnp.linalg.solve(divisor, half)[..., None] for half in (P, Q))),
        metric=metric,
        unit_combinations=jnp.concatenate([1j * divisor, divisor]),
        prefactor_terms=jnp.stack([accretive, (b - metric * one) @ accretive])[..., None],
    )


class Propagator(Integrand):
    """Carries the action and the prefactor, in stretches short enough to follow its branch."""

    # The propagator's many short kernels cost more to start than a small chunk would save.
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
    def amplitudes(self, chunk: Chunk, batch: Batch) -> Amplitudes:
        """What each trajectory adds, but for the constant c."""

    def begin(self, chunk: Chunk) -> Batch:
        shape, metric = self.gaussians.shape, self.gaussians.metric
        return with_prefactor(chunk.departure, shape, metric, self.combinations)

    def advance(self, flow: Flow, batch: Batch, duration: Scalar) -> Batch:
        span = jnp.abs(lax.stop_gradient(duration))
        step = span / jnp.maximum(jnp.ceil(span / flow.step - 1e-6), 1)
        is_short = (step > 0) & (step < self.stretch)
        longest = jnp.where(is_short, jnp.floor(self.stretch / step) * step, self.stretch)
        count = jnp.maximum(jnp.ceil(span / longest - 1e-6), 1).astype(int)
        return repeat(lambda batch: flow.advance(batch, duration / count), count, batch)

    def output_schedule(self, ts: Times, per_time: PyTree[Array]) -> OutputSchedule:
        """Mark t = 0, where the overlap is known, unless derivatives in time are wanted."""
        return super().output_schedule(ts, (on_host(ts) == 0) & ~is_differentiated(ts))

    def observer(self, chunk: Chunk) -> Observer:
        first = self.gaussians.initial_overlap()

        def observe(batch: Batch, alive: LaneFlags, at_start: Flag) -> Tally:
            values = self.gaussians.scale * self.amplitudes(chunk, batch)
            return tally_overlaps(chunk, jnp.where(at_start, first, values), alive)

        return observe


class HermanKluk(Propagator):
    """The plain propagator, for starts with `variance` times the covariance of |<x|alpha>|^2."""

    variance: float = eqx.field(static=True)

    def amplitudes(self, chunk: Chunk, batch: Batch) -> Amplitudes:
        gaussians, dof = self.gaussians, len(chunk.start.p)
        start, end = gaussians.departure(chunk.start), gaussians.arrival(batch.y)
        weight = row_sum(start.xi**2) * (1 / self.variance - 0.5) + dof * jnp.log(self.variance)
        own = lax.complex(weight, start.phase + action_of(batch) / gaussians.hbar)
        return gaussians.prefactor(batch) * exponential(own + gaussians.log_end(end))


class ThawedGaussian(Propagator):
    """The whole integral where H is quadratic, from one trajectory at the centroid.

    The packet has become exp(i S / hbar) / conj(R) times a displaced exp(a^+ X a^+ / 2) |0>, whose
    squeeze X is bounded. So the amplitude keeps its digits however far a saddle has stretched it.
    """

    def amplitudes(self, chunk: Chunk, batch: Batch) -> Amplitudes:
        gaussians = self.gaussians
        end, tangents = gaussians.arrival(batch.y), jnp.hstack(shape_of(batch))[..., 0]
        in_p, in_q = jnp.split(tangents @ gaussians.to_xi.T, 2, 1)
        X, a = jnp.linalg.solve(in_q + 1j * in_p, in_q - 1j * in_p).conj(), amplitudes_of(end.xi)
        pulled = X @ a.conj()
        exponent = jnp.sum(a.conj() * (pulled - a), 0) / 2
        exponent += 1j * (action_of(batch) / gaussians.hbar - end.phase)
        root = gaussians.prefactor(batch).conj()
        if (Z := gaussians.squeeze) is not None:
            slope = (a - pulled)[:, None]
            both = solved(jnp.eye(len(X))[..., None] - product(Z, X[..., None]), product(Z, slope))
            exponent, root = exponent + jnp.sum(slope * both.solution, (0, 1)) / 2, root * both.root
        return jnp.exp(exponent) / root
