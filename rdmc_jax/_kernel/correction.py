"""What an octet adds to the first quantum correction of a mean or a correlation.

The correction is an integral over the time at which the dropped terms act (Polkovnikov, Ann. Phys.
325, 1790, 2010). Each octet samples it at one such time, when it is nudged apart along two random
vectors and the displacement of `moyal`.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Int8, PyTree

from .._capture import as_two_words, evaluate, in_layout_of, reads_p, stacked, threefry
from .._core import (
    AnyArray,
    Batch,
    Coordinates,
    Count,
    LaneFlags,
    Lanes,
    Scalar,
    as_coordinates,
)
from .._physics import System, pushed
from .flow import Flow
from .integrand import Carry, Chunk, Derived, Observer
from .means import ProductWithOrigin
from .moyal import Probes, dropped_velocity
from .octets import OCTET, ThirdDifferences, octet_means, octet_numbers, octet_signs, to_lanes
from .sums import Interleaved, Tally

# This share of the octets measures the error of the product at a correlation's origin.
_AT_ORIGIN = 0.25
# Counters from here on are not those of the starts.
_OWN_ROWS = 2**31


class _Pending(NamedTuple):
    """What the lanes carry until they are nudged.

    Attributes:
        due: the size of the time at which a lane is to be nudged. It is infinite afterwards.
        span: 1 over that time's density. It is 0 for a lane that is nudged at the origin.
        signs: those of the two random vectors, in widths.
    """

    clock: Scalar
    due: Lanes
    span: Lanes
    signs: Int8[Array, "2 n lanes"]


class FirstCorrection(Derived):
    """The exact value less the Wigner method's, to first order, and then a plain sample beside it.

    Attributes:
        inner: the integrand of the quantity itself.
        only_p: whether the dropped terms move only p, so that q needs no random part.
        has_origin_term: whether the inner product of two symbols errs too, by
            -D^2 g[u*, v*] d_u d_v f / 2.
        widths: those of p and q, which the random vectors are measured in.
        quantum: hbar / 2 over the product of the two widths, which is the same for all modes.
        nudge: how far the lanes are moved, in widths.
        quantiles: of the times of the nudges, which lie evenly between them.
        strata: how many different times there are. `alike` octets in a row share each one.
    """

    only_p: bool = eqx.field(static=True)
    has_origin_term: bool = eqx.field(static=True)
    widths: Coordinates
    quantum: Scalar
    nudge: Scalar
    quantiles: Float[AnyArray, " fixed"]
    strata: Int[AnyArray, ""]
    alike: Int[AnyArray, ""]

    def initial_carry(self, chunk: Chunk) -> Carry:
        return self.inner.initial_carry(chunk)._replace(batch=self.begin(chunk))

    def observer(self, chunk: Chunk) -> Observer:
        weights = ThirdDifferences(*_octets_of(chunk), self.nudge)
        return self.inner.observer(chunk._replace(weights=weights))  # type: ignore[arg-type]

    def arrived(self, batch: Batch, entry: PyTree[Array]) -> Batch:
        return self.inner.arrived(batch, entry)

    def gathered(self, tallies: Tally, places: AnyArray) -> Tally:
        return self.inner.gathered(tallies, places)

    def begin(self, chunk: Chunk) -> Batch:
        numbers, wanted = _octets_of(chunk)
        stratum, dims = lax.div(numbers, jnp.asarray(self.alike)), 2 * len(self.widths.p)
        # Row 0 is drawn for the stratum, and the others for the octet.
        counters = jnp.where(np.arange(dims + 2)[:, None] == 0, stratum, numbers)
        rows = (_OWN_ROWS + np.arange(dims + 2)[:, None]).astype(np.uint32)
        bits = threefry(as_two_words(chunk.key), counters, rows)[0]
        within, chance = (bits[:2] + 0.5) / 2.0**32
        cells, quantiles = len(self.quantiles) - 1, jnp.asarray(self.quantiles)
        place = (stratum + within) / self.strata * cells
        cell = jnp.minimum(place.astype(int), cells - 1)
        first, last = quantiles.at[jnp.stack([cell, cell + 1])].get(wrap_negative_indices=False)
        due, span = first + (place - cell) * (last - first), cells * (last - first)
        is_p = np.arange(dims)[:, None] < dims // 2
        is_moved: AnyArray = is_p | (not self.only_p)
        if self.has_origin_term:
            at_origin, inner = chance < _AT_ORIGIN, cast(ProductWithOrigin, self.inner)
            due = jnp.where(at_origin, inner.origin, due)
            is_moved = jnp.where(at_origin, is_p | reads_p(inner.g), is_moved)
            span = jnp.where(at_origin, 0, span / (1 - _AT_ORIGIN))
        two = bits[2:] >> np.arange(2, dtype=np.uint32)[:, None, None] & 1
        signs = jnp.where(is_moved, 1 - 2 * two.astype(jnp.int8), 0)
        own = map(to_lanes, (jnp.where(wanted, due, jnp.inf), span, signs))
        return self.inner.begin(chunk)._replace(extras=_Pending(jnp.zeros(()), *own))

    def advance(self, flow: Flow, batch: Batch, duration: Scalar) -> Batch:
        """Stop at each time on the way at which some lanes are due."""
        if flow.noise is not None:
            keys = jax.tree.map(lambda word: to_lanes(word[::OCTET]), flow.noise.keys)
            flow = dataclasses.replace(flow, noise=flow.noise._replace(keys=keys))
        heading, end = jnp.where(duration < 0, -1, 1), jnp.abs(batch.extras.clock + duration)

        def leg(state: tuple[Batch, Array]) -> tuple[Batch, Array]:
            batch, pending = state[0], state[0].extras
            stops = (first := pending.due.min()) <= end * (1 + 1e-12)  # The clock is a sum.
            clock = heading * jnp.minimum(first, end)
            batch = self.inner.advance(flow, batch._replace(extras=None), clock - pending.clock)
            is_due = stops & (pending.due == first)
            pending = pending._replace(clock=clock, due=jnp.where(is_due, jnp.inf, pending.due))
            nudged: Callable[[Batch], Batch]
            nudged = partial(self._nudged, flow.system, pending, is_due, heading)
            if batch.tangents is not None:
                nudged = partial(pushed, nudged)
            return lax.cond(stops, nudged, lambda same: same, batch)._replace(extras=pending), stops

        return lax.while_loop(lambda state: state[1], leg, (batch, jnp.array(True)))[0]

    def recalled(
        self, memory: Any, batch: Batch, alive: LaneFlags, entry: PyTree[Array]
    ) -> tuple[PyTree[Array], PyTree[Array]]:
        memory, told = self.inner.recalled(memory, batch, alive, entry)
        if not self.has_origin_term:
            return memory, told

        def with_curvatures(values: PyTree[Array]) -> PyTree[Array]:
            pending, g = batch.extras, cast(ProductWithOrigin, self.inner).g
            probes = self._probes(jax.tree.map(octet_means, stacked(batch.y)), pending)
            factor = -self.nudge * octet_signs(batch.lanes)[2] / (2 * _AT_ORIGIN)
            return jax.tree.map(
                lambda value, curvature: jnp.where(pending.span == 0, factor * curvature, value),
                values,
                probes.curvature(partial(evaluate, g)),
            )

        memory = lax.cond(entry, with_curvatures, lambda same: same, memory[0]), memory[1]
        return memory, memory

    def _nudged(
        self, system: System, pending: _Pending, is_due: LaneFlags, heading: Count, batch: Batch
    ) -> Batch:
        probes = self._probes(y := stacked(batch.y), pending)
        apart = probes.nudged(self.nudge)

        def velocity(system: System) -> Coordinates:
            return dropped_velocity(system, pending.clock, probes, apart, self.only_p)

        w = system.stages.during(pending.clock, velocity) if system.stages else velocity(system)
        length = self.nudge * heading * pending.span * octet_signs(batch.lanes)[2]

        def moved(old: Array, new: Array, rate: Array) -> Array:
            return jnp.where(is_due, new + jnp.where(pending.span > 0, length * rate, 0), old)

        return batch._replace(y=in_layout_of(batch.y, jax.tree.map(moved, y, apart, w)))

    def _probes(self, y: Coordinates, pending: _Pending) -> Probes:
        a, b, _ = octet_signs(len(pending.due))
        sums = as_coordinates(a * pending.signs[0] + b * pending.signs[1])
        return Probes(y, sums, self.widths, self.quantum)


def _octets_of(chunk: Chunk) -> tuple[Array, Array]:
    """Each octet's number, and whether it is wanted."""
    return octet_numbers(chunk.numbers), cast(Interleaved, chunk.weights).weights[::OCTET] > 0
