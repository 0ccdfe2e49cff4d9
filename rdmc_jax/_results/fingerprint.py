"""Tells one job's physics from another's, so that only runs of one job are pooled."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._capture import TracedFunction, on_host_if_short
from .._core import AnyArray, Description, Points, Times, joined
from .._physics import State
from .corrections import CORRECTIONS

_PROBES = 24
_PROBE_WIDTHS = np.geomspace(1, 1e4, _PROBES)
_MOST_TIMES_PROBED, _NUMBERS_PROBED = 2**10, 2**20
# The digests of a function's entries sample time as closely as the scan of a drive does.
_MOST_TIMES_IN_DETAIL, _NUMBERS_IN_DETAIL, _BLOCKS = 2**14, 2**22, 32
# The key of those digests. Files from before it was added are compared without it.
_DETAILS = "details"
# Two numbers agree to the first share of their size, or to the second of the state's width.
_ROUNDING, _IN_WIDTHS = 1e-11, 1e-9
# Past this D, a covariance that couples no modes is described by its diagonals.
_MOST_DOF_IN_FULL = 32


def describe_physics(
    functions: dict[str, TracedFunction],
    states: Mapping[str, State],
    ts: Times,
    breaks: Times | None,
) -> Description:
    """A function is known by its values at fixed points, from inside the packet to far outside.

    One of time is summed there over many times, the `breaks` among them. That sum over its entries
    hides a small one beside a large one. So its details are kept too: its program and its numbers,
    and a sum in which each entry is measured by its own size.
    """
    normals, times = _probe_normals(states["alpha"].dof), None
    if any(function.is_timed for function in functions.values()):
        count = np.clip(_NUMBERS_PROBED // normals.size, _PROBES, _MOST_TIMES_PROBED)
        close = np.clip(_NUMBERS_IN_DETAIL // normals.size, _BLOCKS, _MOST_TIMES_IN_DETAIL)
        listed = np.zeros(0) if breaks is None else breaks
        times = np.r_[_spread(ts, count), listed], _spread(ts, close // _BLOCKS * _BLOCKS)
    points, shapes = jax.device_get(_probe_points(states, normals))
    described: Description = {}
    details = {}
    probed = [(*each, points) for each in functions.items()]
    probed += [(name, f, _probe_normals(f.dof)) for name, f in states["alpha"].functions.items()]
    for name, captured, inputs in probed:
        described[name], details[name] = _describe(captured, inputs, times)
    for name, state in states.items():
        shape = _by_diagonals(shapes[name]) if state.dof > _MOST_DOF_IN_FULL else shapes[name]
        fields = {"p": state.p, "q": state.q, "hbar": state.hbar, **shape}
        described[name] = {field: _plain(array) for field, array in fields.items()}
    given = {} if breaks is None else {"breaks": _plain(breaks)}
    return {**described, "ts": _plain(ts), **given, _DETAILS: details}


def describe_disorder(typical: Description, seen: TracedFunction) -> Description:
    """Add to one realisation's description what a function of the normals shows of the others."""
    normals = _probe_normals(seen.dof) / _PROBE_WIDTHS * np.linspace(1, 4, _PROBES)
    values, details = _describe(seen, normals, None) if seen.outputs else ([], None)
    added = {_DETAILS: typical[_DETAILS] | {"disorder": details}} if details else {}
    return typical | {"disorder": [seen.dof, values]} | added


def _describe(
    captured: TracedFunction, inputs: AnyArray, times: tuple[AnyArray, AnyArray] | None
) -> tuple[object, Description]:
    function = captured.as_written  # Stored runs were probed so, and rounding must not differ.
    seen = jax.device_get(_probed(function, inputs, times if function.is_timed else None))
    with np.errstate(all="ignore"):
        return _plain(seen.entries @ _weights(seen.entries.shape[1])), {
            "program": function.program.digest.hex(),
            "numbers": _digest_of_numbers(function),
            "entries": _plain(_digest_of_entries(seen.totals, seen.sizes)),
        }


def _probe_normals(dof: int) -> np.ndarray:
    """These are sines, since a library may change its stream of random numbers."""
    turns = np.sin(np.arange(1, 1 + _PROBES * 2 * dof) ** 2).reshape(_PROBES, -1)
    return turns.T * _PROBE_WIDTHS


def _spread(ts: Times, count: int) -> np.ndarray:
    span = np.r_[0, np.asarray(ts)]
    return span.min() + np.ptp(span) * (np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1)


def _weights(count: int) -> np.ndarray:
    """Return weights that have no pattern, and that all stay clear of 0."""
    return 2 + np.sin(np.arange(count))


def _mixed(array: AnyArray) -> AnyArray:
    """Turn each complex number into one real number that depends on both its parts."""
    return array.real + np.e * array.imag


def _digest_of_numbers(function: TracedFunction) -> list[float]:
    """Sum a function's numbers, each array by its own size. Return the terms' size too."""
    terms = []
    for leaf in (*function.closure, *function.leaves):
        is_key = jax.dtypes.issubdtype(getattr(leaf, "dtype", None), jax.dtypes.prng_key)
        numbers = np.ravel(jax.random.key_data(leaf) if is_key else leaf).astype(complex)
        flat = np.asarray(_mixed(numbers))
        flat = np.where(np.isfinite(flat), flat, 0)
        size = np.abs(flat).max(initial=0)
        terms.append(_weights(flat.size) @ (flat / size) + np.log(size) if size else 0.0)
    return [float(_weights(len(terms)) @ terms), float(np.abs(terms).sum())]


def _by_diagonals(state: Description) -> Description:
    """Describe a state by its diagonals, as a large one is, if that leaves nothing out."""
    if "covariance" not in state:
        return state
    whole = np.asarray(state["covariance"], float)
    variances, mixed = whole.diagonal(), whole.diagonal(len(whole) // 2)
    counts = np.abs(whole) > _IN_WIDTHS * np.outer(*[np.sqrt(variances)] * 2)
    if counts.sum() > len(whole) + 2 * counts.diagonal(len(whole) // 2).sum():
        return state
    others = {name: value for name, value in state.items() if name != "covariance"}
    return {**others, "variances": variances.tolist(), "pq_covariances": mixed.tolist()}


def _plain(array: AnyArray) -> object:
    numbers = np.asarray(array, float)
    return np.where(np.isfinite(numbers), numbers, np.array(None)).tolist()


_Entries = Float[Array, "probes entries"]


class _Seen(NamedTuple):
    """A function's entries at the probes, summed over few times and, with sizes, over many."""

    entries: _Entries
    totals: _Entries
    sizes: _Entries


@on_host_if_short
def _probe_points(
    states: Mapping[str, State], normals: AnyArray
) -> tuple[Points, dict[str, dict[str, Array]]]:
    shapes = {name: state.shape_parameters() for name, state in states.items()}
    return states["alpha"].probes(jnp.asarray(normals)), shapes


@on_host_if_short
def _probed(
    function: TracedFunction, points: AnyArray, times: tuple[AnyArray, AnyArray] | None
) -> _Seen:
    def seen_at(t: ArrayLike, weight: Array | float) -> _Seen:
        leaves = jax.tree.leaves(jax.vmap(joined(function.at(t)), 1)(jnp.asarray(points)))
        entries = _mixed(jnp.concatenate([leaf.reshape(_PROBES, -1) for leaf in leaves], 1))
        finite = jnp.nan_to_num(entries, posinf=0, neginf=0)
        return _Seen(jnp.multiply(weight, entries), weight * finite, weight * jnp.abs(finite))

    def summed(ts: AnyArray, blocks: int) -> _Seen:
        def add(sums: _Seen, rows: tuple[Array, Array]) -> tuple[_Seen, None]:
            return jax.tree.map(lambda a, b: a + b.sum(0), sums, jax.vmap(seen_at)(*rows)), None

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(seen_at, 0.0, 1.0))
        rows = jnp.reshape(ts, (blocks, -1)), jnp.reshape(_weights(len(ts)), (blocks, -1))
        return lax.scan(add, zeros, rows)[0]

    if times is None:
        return seen_at(0.0, 1.0)
    return summed(times[1], _BLOCKS)._replace(entries=summed(times[0], len(times[0])).entries)


def _digest_of_entries(values: _Entries, sizes: _Entries) -> Float[np.ndarray, "2 reaches"]:
    """Sums over the probes within 10, 100, 1,000 and 10,000 widths, and the size of their terms."""
    within = np.arange(_PROBES) < np.arange(1, 5)[:, None] * (_PROBES // 4)
    sums, scales = (within * _weights(_PROBES)) @ values, within.astype(float) @ sizes
    scales = np.where(scales > 0, scales, 1)
    terms = np.nan_to_num(sums / scales + np.log(scales), posinf=0, neginf=0)
    return np.stack([terms @ _weights(terms.shape[1]), np.abs(terms).sum(1)])


def differences(ours: Description, theirs: Description) -> Sequence[str]:
    """The settings that differ by more than rounding. Any solver meets the same tolerance."""
    keys = {*ours, *theirs} - {_DETAILS, CORRECTIONS, "solver"}
    changed = {key for key in keys if not _agree(ours.get(key), theirs.get(key))}
    own, other = ours.get(_DETAILS, {}), theirs.get(_DETAILS, {})
    changed |= {name for name in own.keys() & other if not _same_function(own[name], other[name])}
    return sorted(changed)


def _same_function(ours: Description, theirs: Description) -> bool:
    """Compare two functions by their numbers if they share a program, or else by their values."""
    field = "numbers" if ours["program"] == theirs["program"] else "entries"
    (a, size), (b, _) = (np.array(each[field], float) for each in (ours, theirs))
    return bool(np.all(np.abs(a - b) <= 1e-9 + 1e-13 * size))


def _same_state(ours: Description, theirs: Description) -> bool:
    """A computed state's small entries are mostly rounding, so each is judged by the widths."""
    if ours.keys() != theirs.keys():
        ours, theirs = map(_by_diagonals, (ours, theirs))
    variances = (
        np.diagonal(ours["covariance"]) if "covariance" in ours else ours.get("variances", [])
    )
    in_p, in_q = np.sqrt(np.array(variances, float)).reshape(2, -1)
    # Any spins come last, and are as wide as hbar.
    spins = np.full(2 * len(ours.get("spins", [])), ours["hbar"])
    both = np.r_[in_p, in_q] if "covariance" in ours else np.zeros(0)
    widths = {
        "p": np.r_[in_p, spins],
        "q": np.r_[in_q, spins],
        "covariance": np.outer(both, both),
        "pq_covariances": in_p * in_q,
    }

    def agree(name: str) -> bool:
        a, b = (np.array(each[name], float) for each in (ours, theirs))
        if name not in widths or a.shape != b.shape:
            return _agree(ours[name], theirs[name])
        known = widths[name].shape == a.shape
        slack = _IN_WIDTHS * widths[name] if known else _ROUNDING * np.abs(a).max()
        return bool(np.all(np.abs(a - b) <= slack + _ROUNDING * np.abs(a)))

    return ours.keys() == theirs.keys() and all(map(agree, ours))


def _agree(a: object, b: object) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return _same_state(a, b) if "hbar" in a.keys() & b else not differences(a, b)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_agree, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return abs(a - b) <= _ROUNDING * max(abs(a), abs(b))
    return a == b
