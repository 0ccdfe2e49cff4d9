"""The conventions of a user's function: its parameter t, its hbar, and a promise to be real."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, ArrayLike, PyTree

from .._core import Half, PhaseFunction, warn
from .dependence import On
from .known_values import is_traced, known, show
from .program import TracedFunction, all_equations

_Item = TypeVar("_Item")
_OF_THE_STATE: ContextVar[ArrayLike] = ContextVar("hbar", default=1.0)
# This context is part of jit's key. A plain global would leave one state's hbar in a user's jitted
# function.
_HBAR = jax.make_user_context(1.0)
_SPINS = jax.make_user_context(())
_MUST_BE_REAL = "rdmc_jax: must be real"


def takes_time(function: object, place: int = 2) -> bool:
    """Whether a function has a required parameter named t, after so many for the point."""
    if isinstance(function, TracedFunction | _Composed):
        return function.is_timed
    return parameter_t(function, place) is not None


def _parameters(function: object) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters  # type: ignore[arg-type]
    except (TypeError, ValueError):  # Some that are built in have no signature.
        return {}


def point_parameters(function: object) -> list[str]:
    """The names of the parameters that have no default, other than the time."""
    parameters = _parameters(function).values()
    return [
        each.name
        for each in parameters
        if each.default is each.empty and each.kind is not each.VAR_KEYWORD and each.name != "t"
    ]


def taken_by(function: object, point: Sequence[_Item]) -> Sequence[_Item]:
    """The part of a point that a function takes. Of (p, q, s) it may take only modes or spins."""
    names = point_parameters(function)
    if len(point) == 3 and names == ["s"]:
        return point[2:]
    return (
        point[:2]
        if len(names) == 2
        and "s" not in _parameters(function)
        and not isinstance(function, _Composed)
        else point
    )


def parameter_t(function: object, place: int) -> inspect.Parameter | None:
    """The required parameter named t, if it is at this place or can only be given by name."""
    t = (parameters := _parameters(function)).get("t")
    if t is None or t.default is not t.empty:
        return None
    return t if t.kind is t.KEYWORD_ONLY or list(parameters).index("t") == place else None


def require_time_in_place(name: str, function: object, place: int | None, form: str) -> None:
    """Refuse a parameter named t that would be given something other than the time.

    `place` is where the time goes, or None if the function cannot take it. `form` shows the
    parameters that it may have.
    """
    if (t := _parameters(function).get("t")) is None or (place and isinstance(function, _Composed)):
        return
    if t.default is t.empty and (place is None or parameter_t(function, place) is None):
        cause = "it cannot depend on time" if place is None else "it comes last"
        raise ValueError(
            f"{name} must take {form}, but {show(function)} takes "
            f"({', '.join(_parameters(function))}). A parameter named t is the time, and {cause}. "
            "If t is something else, rename it."
        )
    # Any other default is that of an ordinary parameter, such as a hopping.
    is_start = t.default is None or (isinstance(t.default, int | float) and t.default == 0)
    if is_start and "t" not in getattr(function, "keywords", ()):
        warn(
            f"{name} is held at t = {t.default}, since a parameter with a default is never given "
            "the time. If t is the time, remove its default. If it is not, rename it.",
            UserWarning,
        )


def at_time(function: PhaseFunction, t: ArrayLike | None, place: int = 2) -> PhaseFunction:
    """Hold a function at the time t, so that it takes the point alone, in `place` arguments."""
    if isinstance(function, TracedFunction):
        return function.as_written.at(t)  # What is made of it is captured and rewritten anew.
    if isinstance(function, _Composed):
        return functools.partial(function.read, t)
    if (parameter := parameter_t(function, place)) is None:
        return function
    if parameter.kind is parameter.KEYWORD_ONLY:
        return functools.partial(function, t=t)
    return lambda *point: function(*point, t)


class _Composed(eqx.Module):
    outer: Callable[..., PyTree[Array]]
    inner: PyTree[PhaseFunction]
    calls: bool = eqx.field(static=True)
    is_timed: ClassVar[bool] = False

    def __call__(self, *point: Array) -> PyTree[Array]:
        return self.read(0.0, *point)

    def read(self, t: ArrayLike | None, *point: Array) -> PyTree[Array]:
        def results(*point: Array) -> PyTree[Array]:
            def value(function: PhaseFunction) -> PyTree[Array]:
                own = taken_by(function, point)
                return at_time(function, t, len(own))(*own)

            return jax.tree.map(value, self.inner, is_leaf=callable)

        return self.outer(results, *point) if self.calls else self.outer(results(*point))


class _ComposedInTime(_Composed):
    is_timed: ClassVar[bool] = True

    def __call__(self, p: Half, q: Half, t: ArrayLike) -> PyTree[Array]:  # type: ignore[override]
        return self.read(t, p, q)


def composed(
    outer: Callable[..., PyTree[Array]], inner: PyTree[PhaseFunction], calls: bool = False
) -> PhaseFunction:
    """Apply `outer` to the results of a function, or of a pytree of them, which may take t.

    If it `calls` them itself, it is given one function of the point, and then the point.
    """
    functions = jax.tree.leaves(inner, is_leaf=callable)
    timed = any(takes_time(f, place) for f in functions for place in (1, 2, 3))
    return (_ComposedInTime if timed else _Composed)(outer, inner, calls)


@dataclasses.dataclass(frozen=True, eq=False)
class _Traced:
    """A tracer, as a key that equals no other."""

    value: ArrayLike


@contextlib.contextmanager
def with_hbar(hbar: ArrayLike) -> Iterator[None]:
    """Functions that are captured within this context belong to a state with this hbar."""
    token = _OF_THE_STATE.set(hbar)
    try:
        yield
    finally:
        _OF_THE_STATE.reset(token)


@contextlib.contextmanager
def state_in_reach(spins: tuple[float, ...]) -> Iterator[None]:
    """Show the state's hbar and spins to the user's code. Our own must not compile for each."""
    hbar = _OF_THE_STATE.get()
    with _HBAR(_Traced(hbar) if is_traced(hbar) else float(known(hbar))), _SPINS(spins):
        yield


def spins_in_reach() -> tuple[float, ...]:
    """The sizes of the spins in the state being run. There are none outside a run."""
    return _SPINS.value


def hbar_or_default(hbar: ArrayLike | None) -> ArrayLike:
    """If no hbar is given, return that of the state being run, or 1 outside a run."""
    if hbar is not None:
        return hbar
    return _HBAR.value.value if isinstance(_HBAR.value, _Traced) else _HBAR.value


def promised_real(value: Array) -> Array:
    """The real part. The whole is marked, so that `promised_values` finds it in any function."""
    return jnp.real(checkpoint_name(value, _MUST_BE_REAL)) if jnp.iscomplexobj(value) else value


def promises_real(function: TracedFunction) -> bool:
    equations = all_equations(function.program.jaxpr)
    return any(each.params.get("name") == _MUST_BE_REAL for each in equations)


def promised_values(function: TracedFunction, p: Half, q: Half) -> Array:
    """The complex numbers that were given to `promised_real`, in one vector."""

    def select(name: str, operands: list[Array], _: list[On]) -> list[Array]:
        return operands if name == _MUST_BE_REAL else []

    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, function.gathered(p, q, select))])
