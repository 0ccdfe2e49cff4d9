"""Transport in an integrable system, with nothing sampled (Appendix C, for any D).

The D flows carry the centroid round a torus, and the flow times that bring it back form a lattice.
The paper knows that lattice from the two oscillators' periods; here it is found numerically. Each
lattice point adds one Gaussian overlap.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._capture import compiled, over_lanes, repeat
from .._core import (
    Batch,
    Count,
    Flag,
    Lanes,
    Matrix,
    Point,
    Points,
    Scalar,
    Times,
    as_coordinates,
    as_points,
    vector_fields,
)
from .._kernel import extrapolated, integrate_out, overlaps
from .._physics import Constants, Gaussian, energy_first, pushed
from .survey import independent_constants

_SEEDS = 256
_TAIL_WIDTHS = 6.0

# The D vector fields at a point, and flow times along them in each lane.
_Fields = Callable[[Point], Float[Array, "n D"]]
_Angles = Float[Array, "D lanes"]
# Each flow's point, step and fastest rate so far.
_Walk = tuple[Points, Lanes, Lanes]
_Basis = Float[Array, "D D"]
_SLACK = 1e-2


class Torus(NamedTuple):
    """The invariant torus of the centroid. Flow times are in units of each flow's top rate."""

    periods: Float[Array, "D D"]  # The lattice's generators, as columns.
    shears: Float[Array, "D n n"]  # M - 1 for each generator.
    arrival: Float[Array, " D"]  # The flow times that lead closest to beta.
    point: Point
    stability: Matrix
    fields: Float[Array, "n D"]
    clock: Scalar  # The rate of the first flow, which is H's.
    found: Flag


@compiled()
def find_torus(constants: Constants, alpha: Gaussian, beta: Gaussian, step: Scalar) -> Torus:
    """Find the torus through alpha's centroid, its lattice, and its point nearest to beta."""
    constants = energy_first(constants)
    plain = lax.stop_gradient((constants, alpha, beta))
    active = independent_constants(*plain[:2]).active
    chosen = jnp.argsort(~active, stable=True)[: alpha.dof]

    def fields_of(constants: Constants, rates: ArrayLike) -> _Fields:
        return lambda x: vector_fields(constants, x)[:, chosen] / rates

    rates = _fastest_rates(fields_of(plain[0], 1.0), plain[1], step)
    guesses, found = _search(fields_of(plain[0], rates), *plain[1:])
    found &= active[0] & (jnp.sum(active) == alpha.dof)
    fields = fields_of(constants, rates)
    angles, ends, matrices = _polish(fields, alpha, beta, jnp.where(found, guesses, 0))
    return Torus(
        periods=angles[:, :-1],
        shears=matrices[:-1] - jnp.eye(2 * alpha.dof),
        arrival=angles[:, -1],
        point=ends[:, -1],
        stability=matrices[-1],
        fields=fields(ends[:, -1]),
        clock=rates[0],
        found=found,
    )


def _step(fields: _Fields, x: Points, angles: _Angles) -> Points:
    return as_points(_moved(fields, Batch(as_coordinates(x)), angles).y)


def _moved(fields: _Fields, batch: Batch, angles: _Angles) -> Batch:
    velocity = over_lanes(lambda x, angle: jnp.sum(fields(x) * angle, 1))

    def field(batch: Batch) -> Batch:
        return Batch(as_coordinates(velocity(as_points(batch.y), angles)))

    return extrapolated(field if batch.tangents is None else partial(pushed, field), batch, 1.0)


def _steps_for(angles: _Angles, per_radian: float) -> Count:
    return jnp.ceil(per_radian * jnp.max(jnp.sum(jnp.abs(angles), 0)) + 1).astype(int)


def _fastest_rates(fields: _Fields, alpha: Gaussian, step: Scalar) -> Float[Array, " D"]:
    """The largest local frequency of each flow, on a walk whose steps grow until they meet it."""
    own = jnp.eye(alpha.dof)

    def local_rate(x: Point, which: Array) -> Scalar:
        jacobian = alpha.whitening @ jax.jacfwd(lambda x: fields(x) @ which)(x) @ alpha.factor
        size = jnp.linalg.norm(jacobian)
        return size * jnp.linalg.norm(jnp.linalg.matrix_power(jacobian / size, 16)) ** (1 / 16)

    def walk(carry: _Walk, _: None) -> tuple[_Walk, None]:
        x, h, rates = carry
        rates = jnp.fmax(rates, over_lanes(local_rate)(x, own))
        h = jnp.minimum(1.1 * h, 0.4 / rates)
        return (_step(fields, x, own * h), h, rates), None

    speeds = jnp.linalg.norm(alpha.whitening @ fields(alpha.centroid), axis=0)
    first = jnp.minimum(step * speeds[0], 0.1) / speeds
    start = (jnp.repeat(alpha.centroid[:, None], alpha.dof, 1), first, jnp.zeros(alpha.dof))
    return lax.scan(walk, start, None, length=500)[0][2]


def _search(fields: _Fields, alpha: Gaussian, beta: Gaussian) -> tuple[_Angles, Flag]:
    """Scatter seeds over the torus, and slide half of them back to alpha and half to beta."""
    rng = np.random.default_rng(3)
    seeds = rng.normal(size=(alpha.dof, _SEEDS)) * np.geomspace(1, 300, _SEEDS) / alpha.dof
    angles = jnp.asarray(np.tile(seeds, 2))
    steps = _steps_for(angles, 1.5)
    x = jnp.repeat(alpha.centroid[:, None], 2 * _SEEDS, 1)
    x = lax.fori_loop(0, steps, lambda _, x: _step(fields, x, angles / steps), x)
    targets = jnp.repeat(jnp.stack([alpha.centroid, beta.centroid], 1), _SEEDS, 1)
    # In units of its own extent the torus is round enough to have no false minima.
    extent = jnp.std(x, 1) + jnp.linalg.norm(alpha.factor, axis=1)

    def descent(x: Point, target: Point) -> Array:
        slopes = fields(x) / extent[:, None]
        move = jnp.linalg.solve(slopes.T @ slopes, slopes.T @ ((target - x) / extent))
        return move / jnp.maximum(1, jnp.sum(jnp.abs(move)))

    def slide(_: Array, carry: tuple[Points, _Angles]) -> tuple[Points, _Angles]:
        x, angles = carry
        move = over_lanes(descent)(x, targets)
        return _step(fields, x, move), angles + move

    x, angles = lax.fori_loop(0, 60 * alpha.dof, slide, (x, angles))
    misses = jnp.nan_to_num(jnp.linalg.norm((x - targets) / extent[:, None], axis=0), nan=jnp.inf)
    speeds = alpha.whitening @ fields(alpha.centroid)
    lattice = find_lattice(angles[:, :_SEEDS], misses[:_SEEDS] < 1e-5, speeds.T @ speeds)
    periods = lattice.basis
    arrival = angles[:, _SEEDS + jnp.argmin(misses[_SEEDS:])]
    arrival -= periods @ jnp.round(jnp.linalg.solve(periods, arrival))
    return jnp.concatenate([periods, arrival[:, None]], 1), lattice.found


def _polish(
    fields: _Fields, alpha: Gaussian, beta: Gaussian, angles: _Angles
) -> tuple[_Angles, Points, Float[Array, "lanes n n"]]:
    """Refine the angles by Newton's method, which also gives their derivatives, and find each M."""
    size, lanes, whitening = 2 * alpha.dof, alpha.dof + 1, beta.whitening
    targets = jnp.stack([alpha.centroid] * alpha.dof + [beta.centroid], 1)
    steps = _steps_for(angles, 3.0)

    def correction(x: Point, target: Point) -> Array:
        def slope(x: Point) -> Array:
            return (whitening @ fields(x)).T @ (whitening @ (x - target))

        move = -jnp.linalg.solve(jax.jacfwd(slope)(x) @ fields(x), slope(x))
        return jnp.clip(move, -0.5, 0.5)

    def newton(angles: _Angles, _: None) -> tuple[_Angles, tuple[Array, ...]]:
        x = jnp.repeat(alpha.centroid[:, None], lanes, 1)
        identity = jnp.repeat(jnp.eye(size)[:, :, None], lanes, 2)
        start = Batch(as_coordinates(x), tangents=as_coordinates(identity))
        end = repeat(lambda batch: _moved(fields, batch, angles / steps), steps, start)
        x = as_points(end.y)
        return angles + over_lanes(correction)(x, targets), (angles, x, end.columns)

    return jax.tree.map(lambda leaf: leaf[-1], lax.scan(newton, angles, None, length=5)[1])


@compiled()
def lattice_sum(torus: Torus, alpha: Gaussian, beta: Gaussian, ts: Times) -> Float[Array, " times"]:
    """Sum, for each time, over all lattice points within reach of the packet's spread."""
    dof = alpha.dof
    # A search that failed leaves no lattice. Any will do, since the result is then NaN.
    periods = jnp.where(torus.found, torus.periods, jnp.eye(dof))
    travelled = jnp.zeros((dof, len(ts))).at[0].set(torus.clock * ts) - torus.arrival[:, None]
    nearest = jnp.round(lax.stop_gradient(jnp.linalg.solve(periods, travelled)))
    unsheared = (torus.stability @ alpha.factor).T[:, :, None]
    sheared = torus.stability @ torus.shears @ alpha.factor

    def images(windings: _Angles) -> Array:
        return unsheared + jnp.einsum("ajk,at->kjt", sheared, windings)

    strides = (beta.whitening @ torus.fields @ periods).T[:, :, None] + jnp.zeros(len(ts))
    residuals = integrate_out((beta.whitening @ images(nearest),), (strides,)).residuals
    strides = lax.stop_gradient(jnp.concatenate(residuals, 1))
    spreads = jnp.linalg.inv(jnp.einsum("art,brt->tab", strides, strides))
    widest = jnp.sqrt(jnp.max(jnp.diagonal(spreads, axis1=1, axis2=2), 0))
    reach = jnp.where(torus.found, jnp.ceil(_TAIL_WIDTHS * widest + 0.5), 0).astype(int)
    sides = 2 * reach + 1

    def add(carry: tuple[Scalar, Times]) -> tuple[Scalar, Times]:
        index, curve = carry
        digits = jnp.round(index).astype(int) // (jnp.cumprod(sides) // sides) % sides
        windings = nearest + (digits - reach)[:, None]
        centre = torus.point[:, None] + torus.fields @ (travelled - periods @ windings)
        return index + 1, curve + overlaps(beta, centre, images(windings))

    curve = repeat(add, jnp.prod(sides), (jnp.zeros(()), jnp.zeros(len(ts))))[1]
    return jnp.where(torus.found, curve, jnp.nan)


class Lattice(NamedTuple):
    basis: _Basis
    found: Flag


def find_lattice(
    vectors: Float[Array, "D count"], valid: Bool[Array, " count"], metric: _Basis
) -> Lattice:
    """A basis that generates the valid vectors and is short in `metric`, if one exists."""
    vectors = jnp.where(valid, vectors, 0)
    vectors = vectors[:, jnp.argsort(jnp.linalg.norm(vectors, axis=0))]
    columns, remainder, spans = [], vectors, jnp.array(True)
    for _ in range(len(vectors)):
        new = jnp.linalg.norm(remainder, axis=0) > _SLACK
        spans &= new.any()
        columns.append(vectors[:, jnp.argmax(new)])
        unit = remainder[:, jnp.argmax(new)]
        remainder = remainder - jnp.outer(unit, unit @ remainder) / (unit @ unit)

    def fractions(basis: _Basis) -> Array:
        coefficients = jnp.linalg.solve(basis, vectors)
        return coefficients - jnp.round(coefficients)

    def refine(_: Array, basis: _Basis) -> _Basis:
        """Take Euclid's step: a remainder replaces a column, and at least halves the cell."""
        parts = fractions(basis)
        missed = jnp.max(jnp.abs(parts), 0) > _SLACK
        part = parts[:, jnp.argmax(missed)]
        return jnp.where(
            missed.any(), basis.at[:, jnp.argmax(jnp.abs(part))].set(basis @ part), basis
        )

    def shorten(turn: Array, basis: _Basis) -> _Basis:
        j = turn % len(basis)
        products = basis[:, j] @ metric @ basis
        return basis - jnp.outer(basis[:, j], jnp.round(products / products[j]).at[j].set(0))

    basis = lax.fori_loop(0, 16, refine, jnp.stack(columns, 1))
    spans &= jnp.max(jnp.abs(fractions(basis))) <= _SLACK
    return Lattice(lax.fori_loop(0, 16 * len(basis), shorten, basis), spans)
