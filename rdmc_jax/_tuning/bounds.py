"""The least and the most that each parameter may be."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from .. import _checks as checks
from .._capture import xp
from .parameters import Numbers, Vector, flat, name_of

BoundsArgument: TypeAlias = tuple[PyTree, PyTree] | None


class Bounds(NamedTuple):
    """The two ends of each entry of the parameters' `flat` vector, which may be infinite."""

    low: Vector
    high: Vector

    @classmethod
    def of(cls, bounds: BoundsArgument, params: PyTree, numbers: Numbers) -> "Bounds":
        """Check the user's bounds on those `numbers` of the parameters that are varied."""
        given = (None, None) if bounds is None else bounds
        is_pair = isinstance(given, tuple | list | np.ndarray) and np.iterable(given)
        checks.require(is_pair and len(given) == 2, "bounds", "be a pair (low, high)", bounds)
        low, high = (dict(_by_leaf(end, params, ())) for end in given)
        leaves = jax.tree.leaves_with_path(numbers)
        each = (_checked(name_of(path), leaf, low[path], high[path]) for path, leaf in leaves)
        return cls(*map(np.concatenate, zip(*each, strict=True)))

    @property
    def reach(self) -> Vector:
        """The size of each entry's larger finite bound, or 0."""
        return np.nan_to_num(np.abs(self), posinf=0).max(0)

    def clipped(self, x: Vector) -> Vector:
        """On a bound the derivative stays 1, where that of `clip` would be a half."""
        return xp.where(x < self.low, self.low, xp.where(x > self.high, self.high, x))

    def free_part(self, slope: Vector, x: Vector) -> Vector:
        """The slope, less those entries that a bound keeps from going downhill."""
        return slope * np.where(slope > 0, x > self.low, x < self.high)


def _by_leaf(end: PyTree, node: PyTree, path: tuple) -> Iterator[tuple[tuple, PyTree]]:
    """Yield each leaf's path and its bound. One number or None serves a whole branch."""
    if jax.tree_util.all_leaves([node]):
        yield path, end
        return
    tree: Any
    children, tree = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    if end is None or (jax.tree_util.all_leaves([end]) and not np.ndim(end)):
        ends = [end] * len(children)
    else:
        is_row = isinstance(node, tuple | list) and isinstance(end, tuple | list | np.ndarray)
        try:
            ends = tree.flatten_up_to(tree.unflatten(end) if is_row else end)
        except ValueError:
            raise ValueError(
                f"Each of bounds must be one number or have the form of params, but that for "
                f"{name_of(path)} is {end!r}. Give None where there is no bound."
            ) from None
    for (step, child), own in zip(children, ends, strict=True):
        yield from _by_leaf(own, child, (*path, *step))


def _checked(name: str, leaf: np.ndarray, *ends: PyTree) -> tuple[Vector, Vector]:
    """Lay out one array's bounds. A real one holds for both parts of a complex parameter."""
    is_complex, subject = np.iscomplexobj(leaf), f"The bounds of {name}"

    def laid_out(end: PyTree, none: float) -> Vector:
        entries = np.array(end, object)
        array = np.array(np.where(np.equal(entries, None), none, entries).tolist())  # type: ignore[call-overload]
        kind = "numbers" if is_complex else "real numbers"
        checks.require(array.dtype.kind in "iuf" + "c" * is_complex, subject, f"be {kind}", end)
        fits = array.shape == np.shape(leaf)[np.ndim(leaf) - array.ndim :]
        checks.require(fits, subject, f"be one number or have the shape {np.shape(leaf)}", end)
        whole = np.broadcast_to(array, np.shape(leaf))
        return flat([whole] * (1 + (is_complex and not np.iscomplexobj(whole))))

    x = flat(leaf)
    low, high = (each.astype(x.dtype) for each in map(laid_out, ends, (-np.inf, np.inf)))
    rule = "have low under high. To hold a number still, leave it out of params"
    checks.require(np.all(low < high), subject, rule, ends)
    checks.require(np.all((low <= x) & (x <= high)), name, "begin within its bounds", leaf)
    return low, high
