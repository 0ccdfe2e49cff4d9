"""Disorder as users give it: systems, states and observables that are built from random normals."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array, Float

from .. import _checks as checks
from .._capture import show
from .._core import AnyArray
from .state import State

Build = Callable[[Float[Array, " dims"]], Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])
MOST_NORMALS = 2**20
# These cannot differ between realisations.
_SHARED = frozenset({"dof", "duration", "hbar", "space"})
_NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Disordered:
    """What `disordered` gives, and whatever is made of that.

    Attributes:
        make: takes the `parts`, once they are realised. If there are none, it takes `dims` normals.
        example: one realisation, for the checks of what all have in common.
    """

    make: Callable[..., Any]
    parts: tuple["Disordered", ...]
    example: Any
    dims: int = 0

    # What a call that needs one plain function says of it.
    refusal: ClassVar[str] = (
        "a disordered one, which differs between trajectories. For one realisation, call your "
        "`build` on normals of your own"
    )

    def __call__(self, *point: Any, **keywords: Any) -> Any:
        raise TypeError(
            "What rd.disordered returns cannot be called, since it differs between trajectories. "
            "Put the code that calls it inside `build`."
        )

    def __getattr__(self, name: str) -> Any:
        if name in _SHARED:
            return getattr(self.example, name)
        raise AttributeError(
            f"What rd.disordered returns has no {name!r}, since it differs between trajectories. "
            "Read that inside `build`, which may return several things as a tuple."
        )

    def __repr__(self) -> str:
        return f"disordered({show(self.example)}, dims={self.normals})"

    @property
    def sources(self) -> list["Disordered"]:
        """The calls of `disordered` that it is made of, each of which has its own normals."""
        each = (source for part in self.parts for source in part.sources)
        return [*dict.fromkeys(each)] or [self]

    @property
    def normals(self) -> int:
        return sum(source.dims for source in self.sources)

    def at(self, normals: Float[AnyArray, " normals"]) -> Any:
        """Build the realisation that has these normals."""
        ends = dict(zip(self.sources, np.cumsum([x.dims for x in self.sources]), strict=True))

        @functools.cache
        def realised(own: Disordered) -> Any:
            if own.parts:
                return own.make(*map(realised, own.parts))
            return _built(own.make, normals[ends[own] - own.dims : ends[own]])

        return realised(self)


def typical_normals(dims: int, count: int = 1) -> Float[np.ndarray, "count dims"]:
    """Fixed realisations. Normals of 0 would not do, since they put all atoms in one place.

    Stored runs are described by the first, so they come from no library's stream.
    """
    first, second = np.sin(np.arange(1.0, 1 + 2 * count * dims) ** 2).reshape(-1, 2).T
    radii = np.sqrt(-2 * np.log(np.arccos(first) / np.pi))
    return (radii * second).reshape(count, dims).astype(jax.dtypes.canonicalize_dtype(float))


def _built(build: Build, normals: Any) -> Any:
    try:
        return build(normals)
    except _NEEDS_VALUES as error:
        raise TypeError(
            f"build must be a JAX function, but {show(build)} needs the numerical values of its "
            "normals. Use jax.numpy in place of NumPy or math, and jnp.where in place of `if` or a "
            "mask. The sizes of arrays cannot be random."
        ) from error


def example_of(given: Any) -> Any:
    return given.example if isinstance(given, Disordered) else given


def _is_whole(node: object) -> bool:
    return type(node) not in (list, tuple, dict)


def through_disorder(function: _Function) -> _Function:
    """Let a function take what is disordered, in lists too. Its result then is."""

    @functools.wraps(function, updated=())
    def call(*arguments: Any, **keywords: Any) -> Any:
        leaves, tree = jax.tree.flatten((arguments, keywords), _is_whole)
        if not (parts := (*dict.fromkeys(x for x in leaves if isinstance(x, Disordered)),)):
            return function(*arguments, **keywords)

        def make(*realised: Any) -> Any:
            own = dict(zip(parts, realised, strict=True))
            given = jax.tree.unflatten(
                tree, (own[x] if isinstance(x, Disordered) else x for x in leaves)
            )
            return function(*given[0], **given[1])

        return Disordered(make, parts, make(*map(example_of, parts)))

    return cast(_Function, call)


def disordered(build: Build, dims: int) -> Any:
    """Make a system, a state or an observable that differs from one trajectory to the next.

    Each trajectory draws its own normals, so a mean and its error bar are over the disorder too.
    Whatever follows from the normals alone is worked out once for each trajectory. Gradients reach
    any parameter that `build` closes over, except through the odds of a random choice.

    Args:
        build: a JAX function from an array of unit normal numbers to a Hamiltonian, an open system,
            a sequence, jumps, a kick, a state or an observable. Two calls of `disordered` are
            independent, so to share the normals it returns a tuple of those. For a uniform number,
            apply `jax.scipy.special.ndtr` to a normal one.
        dims: how many normal numbers it takes.

    Returns:
        What stands where the result of `build` does, or a tuple of such.

    Example:
        >>> H = rd.disordered(lambda n: rd.models.spins(field=jnp.array([0, 0, n[0]])), dims=1)
        >>> result = rd.expectation(H, rd.spin_state([[1, 0, 0]]), lambda s: s[0, 0], [1.0])
        >>> print(np.round(result.value, 2))  # This is exp(-1/2) / 2.
        [0.3]
    """
    checks.require_type("build", build, Callable, "a function of an array of normals")  # type: ignore[arg-type]
    normals = typical_normals(dims := checks.whole_number("dims", dims, 1, MOST_NORMALS))[0]
    with indices_checked(dims):
        build(normals)  # type: ignore[arg-type]
    whole = Disordered(build, (), example := _built(build, jax.device_put(normals)), dims)
    rule = "return a system, a state or an observable, or a tuple of them"
    for part in jax.tree.leaves(example, _is_whole) or [None]:
        is_physics = callable(part) or isinstance(part, State) or hasattr(part, "refusal")
        checks.require(is_physics and type(example) is not dict, "build", rule, part)
        checks.ensure(
            not isinstance(part, Disordered),
            lambda: "build must not return what is disordered already. Give it those normals too.",
        )
    if type(example) is not tuple:
        return whole
    return tuple(through_disorder(operator.itemgetter(i))(whole) for i in range(len(example)))


@contextlib.contextmanager
def indices_checked(dims: int) -> Iterator[None]:
    """Within this, normals are NumPy's. JAX would clamp an index past the end in silence."""
    try:
        yield
    except IndexError as error:
        raise ValueError(
            f"build must accept an array of dims = {dims} normals, but raised IndexError: {error}"
        ) from error
    except (AttributeError, TypeError):  # It needs JAX's arrays, and is about to be given them.
        return
