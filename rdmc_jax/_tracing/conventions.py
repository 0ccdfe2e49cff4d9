"""What a user's function can learn, and can promise, while it is being captured."""

import contextlib
import dataclasses
from collections.abc import Iterator
from contextvars import ContextVar

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, ArrayLike

from .._core import Half
from .dependence import On
from .functions import TracedFunction
from .known_values import is_traced, known
from .program import all_equations

_OF_THE_STATE: ContextVar[ArrayLike] = ContextVar("hbar", default=1.0)
# It is part of jit's key. A plain global would leave one state's hbar in a user's jitted function.
_HBAR = jax.make_user_context(1.0)
_MUST_BE_REAL = "rdmc_jax: must be real"


@dataclasses.dataclass(frozen=True, eq=False)
class _Traced:
    """A tracer, as a key that equals no other."""

    value: ArrayLike


@contextlib.contextmanager
def with_hbar(hbar: ArrayLike) -> Iterator[None]:
    """Functions that are captured within this belong to a state with this hbar."""
    token = _OF_THE_STATE.set(hbar)
    try:
        yield
    finally:
        _OF_THE_STATE.reset(token)


def hbar_in_reach() -> contextlib.AbstractContextManager[None]:
    """It goes round the user's code alone, or our own programs would compile for each hbar."""
    hbar = _OF_THE_STATE.get()
    return _HBAR(_Traced(hbar) if is_traced(hbar) else float(known(hbar)))


def hbar_or_default(hbar: ArrayLike | None) -> ArrayLike:
    """If none is given, that of the state being run; and 1 outside a run."""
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
