"""Argument checks. Each error names the argument, the rule and the value.

Under jit or vmap a value may be hidden, and its check then passes. Where that could give a wrong
result, the check returns its condition, and the driver gives NaN if it proves false.
"""

import difflib
import numbers
from collections.abc import Callable, Iterable
from types import UnionType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._capture import is_traced, known, on_host, possibly, show, surely, xp
from ._core import AccuracyWarning, Condition, Half, Point, Scalar, Times, warn


def ensure(holds: Any, message: Callable[[], str]) -> Condition:
    """Raise if a condition is false. Return it if a trace hides it, so that NaN can be given."""
    if not possibly(holds):
        raise ValueError(message())
    return surely(holds) or holds


def require(holds: Any, name: str, rule: str, value: object) -> Condition:
    return ensure(holds, lambda: f"{name} must {rule}, but got {show(value)}.")


def warn_if(doubt: Any, message: Callable[[], str]) -> None:
    """Give an `AccuracyWarning`, unless a trace hides the doubt."""
    if surely(doubt):
        warn(message(), AccuracyWarning)


def require_untraced(name: str, value: object) -> None:
    if is_traced(value):
        raise TypeError(f"{name} must be known, but is traced. Do this outside jit, vmap and grad.")


def require_type(name: str, value: object, kinds: type | UnionType, description: str) -> None:
    if not isinstance(value, kinds):
        raise TypeError(f"{name} must be {description}, but got {show(value)}.")


def finite_array(name: str, value: Any, dtype: type = float) -> Array:
    """Convert to a real (or complex) JAX array, refusing text, masks, NaN and infinity."""
    ensure(not np.ma.is_masked(value), lambda: f"{name} must have no masked entries, but has some.")
    try:
        array = xp.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in ("iufc" if dtype is complex else "iuf"):
        kind = "numbers" if dtype is complex else "real numbers"
        raise TypeError(f"{name} must be an array of {kind}, but got {show(value)}.")
    numbers_given = known(array)
    if numbers_given is not None:
        require(np.isfinite(numbers_given).all(), name, "be finite", numbers_given)
    converted = array.astype(jax.dtypes.canonicalize_dtype(dtype))
    if is_traced(converted):
        return jnp.asarray(converted)
    with jax.ensure_compile_time_eval():  # A constant stays known inside jit.
        return jax.device_put(converted)


def scalar(name: str, value: Any) -> Array:
    array = finite_array(name, value)
    require(array.ndim == 0, name, "be one number", value)
    return array


def positive(name: str, value: Any) -> Array:
    array = scalar(name, value)
    require(on_host(array) > 0, name, "be positive", value)
    return array


def optional_positive(name: str, value: Any) -> float | None:
    return None if value is None else float(positive(name, value))


def flag(name: str, value: Any) -> bool:
    """Check a switch. Text is refused, since the string "false" counts as true."""
    require(
        not isinstance(value, str) and np.ndim(value) == 0 and value in (0, 1),
        name,
        "be True or False",
        value,
    )
    return bool(value)


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence that suggests the closest of `choices`, or else lists them."""
    choices = list(choices)
    spelt = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), spelt, 1, 0.5)
    return (
        f" Did you mean {spelt[close[0]]!r}?" if close else f" Choose from: {', '.join(choices)}."
    )


def whole_number(name: str, value: Any, least: int = 1, most: float = np.inf) -> int:
    number = known(value)
    whole = (
        number is not None
        and number.ndim == 0
        and isinstance(number.item(), numbers.Real)
        and number.dtype != bool
        and float(number).is_integer()
    )
    span = f"of at least {least}" if most == np.inf else f"from {least} to {most:,}"
    require(whole and least <= number <= most, name, f"be a whole number {span}", value)
    return int(number)


def vector(name: str, value: Any, dtype: type = float) -> Array:
    """Check and return a non-empty 1-D array. One number counts as a vector of length 1."""
    array = finite_array(name, value, dtype)
    require(array.ndim <= 1 and array.size > 0, name, "be a non-empty 1-D array", array)
    return array if array.ndim else finite_array(name, [value], dtype)


def require_equal_lengths(p: Half, q: Half) -> None:
    require(p.shape == q.shape, "p and q", "have equal lengths", (len(p), len(q)))


def phase_point(p: Any, q: Any) -> Point:
    p, q = vector("p", p), vector("q", q)
    require_equal_lengths(p, q)
    return jnp.concatenate([p, q])


def times(ts: Any) -> Times:
    return vector("ts", ts)


class Clock(NamedTuple):
    """The user's output times, and their `start` unless that is 0. The engine counts from there."""

    ts: Times
    start: Scalar | None

    @classmethod
    def of(cls, ts: Any, start: Any = 0.0) -> "Clock":
        first = scalar("start", start)
        return cls(times(ts), first if is_traced(first) or known(first) else None)

    @property
    def elapsed(self) -> Times:
        return self.ts if self.start is None else times(on_host(self.ts) - on_host(self.start))
