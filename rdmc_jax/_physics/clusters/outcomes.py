"""Any function of the spins' components along one axis, for a group that holds all the spins.

A histogram, a parity or a projector is such a function. It has a value in each state of the basis
along that axis, and its mean is their sum with the populations.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._capture import TracedFunction, compiled, lifted
from ..._core import AnyArray, Coordinates, Half, PhaseSpace, Scalar
from ..own_products import as_entries, with_entries_added
from ..spin_probes import probes_of
from .kets import Groups
from .symbols import at_spins

_TRIALS = 256
_Axes = Bool[np.ndarray, "3 entries"]


def axes_of_entries(function: TracedFunction, spins: tuple[float, ...]) -> _Axes | None:
    """The one axis that each entry was seen to read, or None if some entry reads more."""
    probes = probes_of(function, PhaseSpace(0, spins))
    with jax.ensure_compile_time_eval():
        each = [np.asarray(_reads_only(probe.function, np.array(spins))) for probe in probes]
    if not each or not (found := np.all(each, 0)).any(0).all():
        return None
    return np.arange(3)[:, None] == found.argmax(0)


@compiled()
def _reads_only(held: TracedFunction, spins: AnyArray) -> Array:
    """Try outcomes of every polarisation, each with two choices of the other components."""
    rng = np.random.default_rng(0)
    is_up = rng.random((2, _TRIALS, len(spins), 3)) < rng.uniform(-0.2, 1.2, (2, _TRIALS, 1, 3))
    first, second = np.where(is_up, 1, -1) * spins[:, None]
    entries = jax.vmap(lambda s: as_entries(at_spins(held, s)))
    usual = entries(first)
    slack = jnp.finfo(usual.dtype).eps ** 0.7 * jnp.abs(usual).max(0)
    changed = jax.vmap(lambda is_kept: entries(jnp.where(is_kept, first, second)))(np.eye(3) > 0)
    return jnp.all(jnp.abs(changed - usual) <= slack, 1)


class _Outcomes(eqx.Module):
    """The tables are kept, unless the function changes in time."""

    function: TracedFunction
    groups: Groups
    reads: Bool[AnyArray, "3 entries"]
    axes: tuple[int, ...] = eqx.field(static=True)
    tables: list[Float[Array, "states entries"]] | None = None

    def __call__(self, p: Half, q: Half, t: Scalar | None) -> PyTree[Array]:
        (family,), (kets,) = self.groups.families, self.groups.packed(Coordinates(p, q))
        both = zip(self.axes, self.tables or _tables(self, t), strict=True)
        means = [family.into(axis, kets).populations[:, 0] @ table for axis, table in both]
        zeros = jax.tree.map(jnp.zeros_like, self.function.outputs)
        return with_entries_added(zeros, sum(means[1:], means[0]))


@compiled()
def _tables(outcomes: _Outcomes, t: Scalar | None) -> list[Float[Array, "states entries"]]:
    held, groups = outcomes.function.at(t), outcomes.groups

    def along(axis: int) -> Array:
        s = groups.by_spin([jnp.asarray(groups.families[0].levels(axis))[:, None]]).T
        each = jax.vmap(lambda s: as_entries(at_spins(held, s[:, None] * np.eye(3)[axis])))(s)
        return jnp.where(outcomes.reads[axis], each, 0)

    return list(map(along, outcomes.axes))


def by_outcomes(function: TracedFunction, groups: Groups, reads: _Axes) -> TracedFunction:
    """Convert a function whose entries read these axes."""
    outcomes = _Outcomes(function, groups, reads, tuple(np.flatnonzero(reads.any(1)).tolist()))
    if not function.is_timed:
        outcomes = _Outcomes(function, groups, reads, outcomes.axes, _tables(outcomes, None))
    return lifted(outcomes, groups.dof, function.is_timed)
