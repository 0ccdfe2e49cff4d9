"""Reads each spin's row of H's second derivatives: one by one, or many at once if H is sparse."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._capture import TracedFunction, compiled
from ..._core import AnyArray, Spins
from ..spins import SpinState
from .symbols import at_spins

# The gap between the spins of a comb. It is prime, so that few lattices have it as a side.
_STRIDE, _ROUNDING = 61, 1e-10
_Times = Float[AnyArray, " few"]
_Blocks = Float[Array, "N 3 3"]


class Rows(NamedTuple):
    """What the couplings of some spins to some others add up to. All four are squares.

    Attributes:
        each: the coupling to each other spin, summed over the components.
        own: the spin's term with itself, less any multiple of its length.
        together: the sum of its couplings, which sets the mean field.
        entangling: the amplitudes that take it and another spin out of their starts together.
    """

    each: Float[AnyArray, "spins others"]
    own: Float[AnyArray, " spins"]
    together: Float[AnyArray, " spins"]
    entangling: Float[AnyArray, " spins"]


def _response(H: TracedFunction, t: AnyArray, pushes: Float[Array, " N"]) -> _Blocks:
    """How each spin's field changes as the spins are pushed along each axis, which comes second."""

    def slope(change: Spins) -> Spins:
        return jax.jvp(jax.grad(partial(at_spins, H.at(t))), (0 * change,), (change,))[1]

    return jax.vmap(slope, out_axes=1)(pushes[:, None] * jnp.eye(3)[:, None])


def _by_pair(blocks: _Blocks, pushed: Int[Array, " N"], alpha: SpinState) -> Rows:
    """The shares of the pair that each spin forms with one. `together` is not yet squared."""
    is_own = (pushed == jnp.arange(len(blocks)))[:, None, None]
    J, lowering = jnp.where(is_own, 0, blocks), (alpha.across[0] + 1j * alpha.across[1]).T
    pairs = jnp.sum(J * lowering[pushed, :, None] * lowering[:, None], (1, 2))
    own = blocks - jnp.trace(blocks, 0, 1, 2)[:, None, None] / 3 * jnp.eye(3)
    return Rows(
        jnp.sum(J**2, (1, 2)), jnp.sum(jnp.where(is_own, own, 0) ** 2, (1, 2)), J, abs(pairs) ** 2
    )


def _over_times(rows: Rows) -> Rows:
    return jax.tree.map(lambda leaf: jnp.nan_to_num(leaf, posinf=0).mean(0), rows)


@compiled()
def rows_of(
    H: TracedFunction,
    alpha: SpinState,
    times: _Times,
    spins: Int[AnyArray, " spins"],
    counts: Bool[AnyArray, " N"],
) -> Rows:
    """Read the couplings of a few spins to all those that count."""

    def of_one(t: AnyArray, spin: AnyArray) -> Rows:
        is_own = jnp.arange(H.spins) == spin
        blocks = _response(H, t, 1.0 * is_own) * (counts | is_own)[:, None, None]
        each, own, J, entangling = _by_pair(blocks, jnp.full(H.spins, spin), alpha)
        return Rows(each, own.sum(), jnp.sum(J.sum(0) ** 2), entangling.sum())

    return _over_times(lax.map(lambda t: jax.vmap(partial(of_one, t))(spins), times))


@compiled()
def combed(
    H: TracedFunction, alpha: SpinState, times: _Times
) -> tuple[Rows, Int[AnyArray, "N combs"], Bool[AnyArray, " N"]]:
    """Read all the rows by pushing a comb of spins at a time. Return their columns too.

    A second push, in proportion to each tooth's number, shows which tooth a spin has felt. A third
    of random sizes shows whether it felt only that one. The flags say whose rows are thus right.
    """
    numbers = np.arange(H.spins)
    marks = jnp.array([1 + 0 * numbers, numbers, np.random.default_rng(0).uniform(1, 2, H.spins)])

    def add(sums: list[Array], comb: Array) -> tuple[list[Array], tuple[AnyArray, ...]]:
        pushes = marks * (numbers % _STRIDE == comb)
        felt = lax.map(lambda t: jax.vmap(partial(_response, H, t))(pushes), times)
        blocks, numbered, marked = felt.swapaxes(0, 1)
        total = partial(jnp.sum, axis=(0, 2, 3))
        place = jnp.nan_to_num(total(blocks * numbered) / total(blocks**2))
        pushed = jnp.clip(jnp.round(place), 0, H.spins - 1).astype(int)
        slip = total((marked - marks[2, pushed, None, None] * blocks) ** 2)
        each, *others = jax.vmap(_by_pair, (0, None, None))(blocks, pushed, alpha)
        is_clear = slip <= max(_ROUNDING, 4 * jnp.finfo(slip.dtype).eps) ** 2 * total(marked**2)
        return [*map(jnp.add, sums, others)], (each, pushed, is_clear)

    zeros = [jnp.zeros((len(times), H.spins, *shape)) for shape in ((), (3, 3), ())]
    (own, J, entangling), (each, pushed, is_clear) = lax.scan(add, zeros, jnp.arange(_STRIDE))
    rows = Rows(jnp.moveaxis(each, 0, -1), own, jnp.sum(J**2, (2, 3)), entangling)
    return _over_times(rows), pushed.T, is_clear.all(0)
