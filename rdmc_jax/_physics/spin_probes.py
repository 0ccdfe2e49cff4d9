"""Holds a function of spins at known numbers and times, so that what it does can be tried."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, PyTree

from .._capture import (
    TracedFunction,
    compares_times,
    compiled,
    is_traced,
    known,
    with_typical_numbers,
    without_gradient,
)
from .._core import AnyArray, PhaseSpace
from .hidden_pieces import all_edges

# The run's own times are not known yet, so these span any units.
_TIMES = np.r_[-np.geomspace(1e12, 1e-18, 2**9), np.geomspace(1e-18, 1e12, 2**11)]
_MOST_TIMES, _MOST_EDGES, _LARGEST = 12, 256, 1e100
Rows = Complex[Array, " jumps"]


def as_rows(symbols: PyTree[Array]) -> Rows:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(symbols)]).astype(complex)


def point_of(space: PhaseSpace, s: Float[AnyArray, "N 3"], mode: ArrayLike = 0.0) -> Array:
    """The point (p, q) of these spins, with one value for every p and q of the modes."""
    modes = jnp.full(space.modes, mode * space.hbar**0.5, float)
    return jnp.stack(space.point(*[modes, modes] * bool(space.modes), jnp.asarray(s, float)))


def typical_spins(count: int) -> Float[np.ndarray, "N 3"]:
    return (2 + np.sin(np.arange(3.0 * count) ** 2).reshape(-1, 3)) / 6


def halves_of(space: PhaseSpace) -> Bool[np.ndarray, "bits 2 n"]:
    """Split the entries of the spins 1/2 in two, by each bit of their numbers in turn."""
    count = len(space.spins)
    bits = np.arange(count) >> np.arange(count.bit_length())[:, None, None] & 1
    spins = (bits == np.c_[[0, 1]]) & (np.array(space.spins) == 0.5)
    return np.concatenate([np.zeros((len(bits), 2, space.modes), bool), spins, spins] * 2, 2)


class Probe(eqx.Module):
    """A function that is held at known numbers and at one time."""

    function: TracedFunction
    hbar: float
    modes: int = eqx.field(static=True)
    spins: tuple[float, ...] = eqx.field(static=True)

    def point(self, s: Float[AnyArray, "N 3"], mode: ArrayLike = 0.7) -> Array:
        return point_of(PhaseSpace(self.modes, self.spins, self.hbar), s, mode)

    def rows(self, s: Float[AnyArray, "N 3"], mode: ArrayLike = 0.7) -> Rows:
        return as_rows(self.function(*self.point(s, mode)))

    def at(self, t: ArrayLike) -> "Probe":
        return dataclasses.replace(self, function=self.function.at(t))


def probes_of(function: TracedFunction, space: PhaseSpace) -> list[Probe]:
    """Hold a function at a few times at which it acts. Traced numbers take typical values too."""
    hbar = float(known(without_gradient(space.hbar)) or 1.0)
    forms = [function, without_gradient(function)] if is_traced(function) else [function]
    probes = [Probe(each, hbar, *space[:2]) for each in map(with_typical_numbers, forms) if each]
    with jax.ensure_compile_time_eval():
        return [probe.at(t) for probe in probes for t in _active_times(probe)]


def _active_times(probe: Probe) -> np.ndarray:
    if not (jumps := probe.function).is_timed:
        return np.zeros(1)
    edges = np.asarray(
        _edges([jumps], jnp.asarray(_TIMES), _MOST_EDGES) if compares_times(jumps) else []
    )
    between = (edges[1:] + edges[:-1]) / 2

    def some_of(times: np.ndarray) -> np.ndarray:
        sizes = np.asarray(_sizes(probe, np.resize(times, len(_TIMES))))[: len(times)]
        times = times[(sizes > 0) & (sizes < _LARGEST) & np.isfinite(times)]
        return times[np.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES), dtype=int)]

    return np.unique(np.r_[some_of(_TIMES), some_of(between), 1.0])


_edges = compiled("room")(all_edges)


@compiled()
def _sizes(probe: Probe, times: AnyArray) -> Array:
    s = typical_spins(len(probe.spins))
    return jax.lax.map(lambda t: jnp.abs(probe.at(t).rows(s)).max(), times, batch_size=64)
