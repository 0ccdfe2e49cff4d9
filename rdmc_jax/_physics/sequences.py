"""A sequence as the user gives it: stages that last for a time, and kicks that take none."""

import collections.abc
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .. import _checks as checks
from .._capture import on_host, xp
from .disorder import through_disorder


class Sequence(eqx.Module):
    """Stages and kicks in turn. Make one with `sequence`.

    Attributes:
        parts: the distinct systems and kicks.
        are_kicks: which of those are kicks.
        order: the part that each entry has.
        durations: of each entry. A kick's is 0.
    """

    parts: tuple[Any, ...]
    are_kicks: tuple[bool, ...] = eqx.field(static=True)
    order: tuple[int, ...] = eqx.field(static=True)
    durations: Float[Array, " entries"]

    # What a call that needs one Hamiltonian says of it.
    refusal: ClassVar[str] = "a sequence. Pass the Hamiltonian of one of its stages"

    @property
    def duration(self) -> Float[Array, ""]:
        """The time that the whole sequence takes."""
        return self.durations.sum()

    @property
    def systems(self) -> list[Any]:
        return [part for part, kicks in zip(self.parts, self.are_kicks, strict=True) if not kicks]

    def with_each_system(self, change: Callable[[Any], Any]) -> "Sequence":
        both = zip(self.parts, self.are_kicks, strict=True)
        parts = tuple(part if kicks else change(part) for part, kicks in both)
        return dataclasses.replace(self, parts=parts)

    def entries(self) -> list[Any]:
        both = zip(self.order, on_host(self.durations), strict=True)
        return [self.parts[i] if self.are_kicks[i] else (self.parts[i], time) for i, time in both]


def sequence(entries: Iterable[Any]) -> Sequence:
    """Make an experiment in stages. It begins at `start`, which is 0 by default.

    The output times must lie within it, and one that falls on a kick is measured after the kick. A
    function that takes `t` is given the same time as `ts` counts, and not that since its stage
    began. Stages that differ only in their numbers are compiled once, however many there are.
    Gradients reach the durations too.

    Args:
        entries: each is a stage `(system, duration)`, whose system is a Hamiltonian or an
            `rd.lindblad`; or a kick, which is a JAX function from (p, q) to a new (p, q); or
            another sequence.

    Returns:
        A system that stands where H does. Its `duration` is the time that it takes.

    Example:
        >>> kick = lambda p, q: (p + 1.5 * jnp.sin(q), q)
        >>> rotor = rd.sequence([kick, (lambda p, q: p @ p / 2, 1.0)] * 1000)
    """
    rule = "a list of stages (system, duration) and of kicks"
    checks.require_type("entries", entries, collections.abc.Iterable, rule)
    return _sequence([*entries])


@through_disorder
def _sequence(entries: list[Any]) -> Sequence:
    flat = [own for entry in entries for own in _flattened(entry)]
    # An object that is given many times is checked and captured only once.
    parts: dict[tuple[int, bool], tuple[int, Any]] = {}
    durations: dict[int, tuple[int, Array]] = {}
    order, places = [], []
    for number, entry in enumerate(flat):
        is_kick = callable(entry)
        is_pair = isinstance(entry, tuple | list) and len(entry) == 2
        part, duration = entry if is_pair else (entry, 0.0)
        is_system = callable(part) or (hasattr(part, "refusal") and not isinstance(part, Sequence))
        rule = "be (system, duration), or a kick, or a sequence with no duration"
        checks.require(is_kick or (is_pair and is_system), f"entries[{number}]", rule, entry)
        if id(duration) not in durations:
            durations[id(duration)] = len(durations), _duration(number, duration)
        order.append(parts.setdefault((id(part), is_kick), (len(parts), part))[0])
        places.append(durations[id(duration)][0])
    are_kicks = tuple(is_kick for _, is_kick in parts)
    checks.require(not all(are_kicks), "entries", "hold a stage (system, duration)", flat)
    times = xp.stack([on_host(time) for _, time in durations.values()])[np.array(places)]
    distinct = tuple(part for _, part in parts.values())
    return Sequence(distinct, are_kicks, tuple(order), checks.vector("durations", times))


def _flattened(entry: Any) -> list[Any]:
    return entry.entries() if isinstance(entry, Sequence) else [entry]


def _duration(number: int, given: Any) -> Array:
    duration = checks.scalar(name := f"The duration of entries[{number}]", given)
    checks.require(on_host(duration) >= 0, name, "not be negative", given)
    return duration
