"""What a result remembers of its run, so that it can be resumed, extended and merged."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core import AnyArray, Description, Times, joined
from .._sampling import Sums
from .._states import State
from .._tracing import TracedFunction, compiled

_PROBES = 24
_PROBE_WIDTHS = np.geomspace(1, 1e4, _PROBES)
_MOST_TIMES_PROBED, _NUMBERS_PROBED = 2**10, 2**20
# Past this D, a covariance that couples no modes is described by its diagonals.
_MOST_DOF_IN_FULL = 32
# A lattice's default in stored results. They meet the same tolerance, so their runs may be pooled.
_LATTICE_SOLVERS = ("Extrapolation", "SplitStep")


class Run(NamedTuple):
    """One stream of points, of which the first `sums.samples` are done."""

    seed: list[int]
    step: float
    sums: Sums | None  # None for a closed form.


@dataclasses.dataclass(frozen=True)
class Record:
    # Plain data. Two runs with equal settings estimate the same thing in the same way.
    settings: Description
    runs: tuple[Run, ...]
    complete: bool = True


def describe_physics(
    functions: dict[str, TracedFunction],
    states: Mapping[str, State],
    ts: Times,
    breaks: Times | None,
) -> Description:
    """A function is known by its values at fixed points, from inside the packet to far outside.

    One of time is summed there over many times, the `breaks` among them.
    """
    # Sines rather than random numbers, whose stream a library may change.
    turns = np.sin(np.arange(1, 1 + _PROBES * 2 * states["alpha"].dof) ** 2).reshape(_PROBES, -1)
    times = None
    if any(function.is_timed for function in functions.values()):
        count = np.clip(_NUMBERS_PROBED // turns.size, _PROBES, _MOST_TIMES_PROBED)
        span = np.r_[0, np.asarray(ts)]
        shares = np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1
        times = np.r_[span.min() + np.ptp(span) * shares, [] if breaks is None else breaks]
    values, shapes = jax.device_get(_probe(functions, states, turns.T * _PROBE_WIDTHS, times))
    described: Description = {name: _plain(array) for name, array in values.items()}
    for name, state in states.items():
        shape = _by_diagonals(shapes[name]) if state.dof > _MOST_DOF_IN_FULL else shapes[name]
        fields = {"p": state.p, "q": state.q, "hbar": state.hbar, **shape}
        described[name] = {field: _plain(array) for field, array in fields.items()}
    listed = {} if breaks is None else {"breaks": _plain(breaks)}
    return {**described, "ts": _plain(ts), **listed}


def _by_diagonals(state: Description) -> Description:
    """As a state that is kept by its diagonals describes itself, if that leaves nothing out."""
    if "covariance" not in state:
        return state
    whole = np.asarray(state["covariance"], float)
    variances, mixed = whole.diagonal(), whole.diagonal(len(whole) // 2)
    if np.count_nonzero(whole) > len(whole) + 2 * np.count_nonzero(mixed):
        return state
    others = {name: value for name, value in state.items() if name != "covariance"}
    return {**others, "variances": variances.tolist(), "pq_covariances": mixed.tolist()}


def _plain(array: Array) -> object:
    numbers = np.asarray(array, float)
    return np.where(np.isfinite(numbers), numbers, np.array(None)).tolist()


@compiled()
def _probe(
    functions: dict[str, TracedFunction],
    states: Mapping[str, State],
    normals: AnyArray,
    times: AnyArray | None,
) -> tuple[dict[str, Array], dict[str, dict[str, Array]]]:
    points = states["alpha"].points(jnp.asarray(normals)).T

    def digest(outputs: Times) -> Array:
        flat = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(outputs)])
        return (flat.real + np.e * flat.imag) @ (2 + np.sin(np.arange(len(flat))))

    def probed(function: TracedFunction) -> Array:
        if times is None or not function.is_timed:
            return jax.vmap(lambda x: digest(joined(function)(x)))(points)
        rows = jax.lax.map(lambda t: probed(function.at(t)), times)
        return (2 + np.sin(np.arange(len(times)))) @ rows

    values = {name: probed(function) for name, function in functions.items()}
    return values, {name: state.shape_parameters() for name, state in states.items()}


def differences(ours: Description, theirs: Description) -> Sequence[str]:
    """The settings that differ by more than rounding."""
    return [key for key in sorted({*ours, *theirs}) if not _agree(ours.get(key), theirs.get(key))]


def _agree(a: object, b: object) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return not differences(_by_diagonals(a), _by_diagonals(b))
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_agree, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return abs(a - b) <= 1e-11 * max(abs(a), abs(b))
    return a == b or (a in _LATTICE_SOLVERS and b in _LATTICE_SOLVERS)


class Sweep(NamedTuple):
    """A result of many values of one parameter has them along its second axis."""

    parameter: str
    values: list[float]

    def label(self, name: str, index: int) -> str:
        setting = f"{self.parameter} = {self.values[index]:.12g}"
        return f"{name}, {setting}" if name else setting


def is_open(record: Record | None) -> bool:
    """Whether the run, or each of a sweep's, had jump operators."""
    settings = record.settings if record else {}
    return "jumps" in settings.get("points", [settings])[0]


def sweep_of(record: Record | None) -> Sweep | None:
    found = record.settings.get("sweep") if record else None
    return Sweep(found["parameter"], found["values"]) if found else None
