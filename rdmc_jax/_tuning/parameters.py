"""A pytree of parameters: its numbers, their names, and their form as one real vector."""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .. import _checks as checks
from .._capture import is_traced, show, xp

# The parameters' arrays, with None in place of whatever is not a number.
Numbers: TypeAlias = PyTree[Array]
Vector = Float[np.ndarray, " parameters"]


def separated(params: PyTree) -> tuple[Numbers, PyTree]:
    """Split parameters into their numbers, which are checked, and their other leaves."""
    if is_traced(params):
        raise TypeError("params must be known, but are traced. Optimise outside jit and vmap.")
    numbers, others = eqx.partition(params, _varied(params))
    checks.require(sum(map(np.size, jax.tree.leaves(numbers))), "params", "hold a number", params)
    return jax.tree_util.tree_map_with_path(_inexact, numbers), others


def _is_number(leaf: object) -> bool:
    return eqx.is_array_like(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.number)


def _varied(node: PyTree, in_module: bool = False) -> PyTree[bool]:
    """Which leaves are varied. A module's arrays of whole numbers are taken for indices."""
    if jax.tree_util.all_leaves([node]):
        is_index = in_module and eqx.is_array(node) and np.ndim(node) and node.dtype.kind in "iu"
        return _is_number(node) and not is_index
    in_module |= isinstance(node, eqx.Module)

    def of_child(path: tuple, child: PyTree) -> PyTree[bool]:
        is_held = getattr(path[0], "name", None) in getattr(node, "held_fixed", ())
        return False if is_held else _varied(child, in_module)

    return jax.tree.map_with_path(of_child, node, is_leaf=lambda child: child is not node)


def _inexact(path: tuple, leaf: ArrayLike) -> Array:
    """Make a whole number a float too, since `J=1` is meant to be varied."""
    return checks.finite_array(name_of(path), leaf, complex if np.iscomplexobj(leaf) else float)


def name_of(path: tuple) -> str:
    return f"params{jax.tree_util.keystr(path)}"


def flat(tree: PyTree[Array]) -> Vector:
    """The arrays end to end. A complex one gives its real parts and then its imaginary ones."""
    parts = [(x.real, x.imag) if np.iscomplexobj(x) else (x,) for x in jax.tree.leaves(tree)]
    return xp.concatenate([xp.ravel(part) for own in parts for part in own])


def _complex(real: Vector, imag: Vector) -> np.ndarray:
    """An infinite part stays so, where real + 1j * imag would be NaN."""
    return real + 1j * imag if is_traced(real) else np.vectorize(complex)(real, imag)


class Layout:
    """Where each array of some parameters lies in their `flat` vector, and how large it may be."""

    def __init__(self, start: Numbers, reach: Vector) -> None:
        named, self._tree = jax.tree.flatten_with_path(jax.device_get(start))
        self._arrays = [array for _, array in named]
        counts = [len(flat(array)) for array in self._arrays]
        self._ends = np.cumsum(counts)[:-1]
        self._names = np.repeat([name_of(path) for path, _ in named], counts)
        self._reaches = [own.max(initial=0) or 1.0 for own in np.split(reach, self._ends)]

    def numbers(self, x: Vector) -> Numbers:
        def array(own: Vector, like: np.ndarray) -> np.ndarray:
            whole = own if len(own) == like.size else _complex(*xp.split(own, 2))
            return whole.reshape(like.shape).astype(like.dtype)

        return jax.tree.unflatten(self._tree, map(array, xp.split(x, self._ends), self._arrays))

    def units_at(self, x: Vector) -> list[Vector]:
        """The sizes to measure steps by: each array's, and then each number's if that differs.

        The first suits a pulse's heights, and the second an array of unlike quantities. A size is
        the larger of the first guess's and the present one. Zeros have that of their bounds, or 1.
        """
        sizes = [
            np.maximum(np.abs(first), np.abs(now))
            for first, now in zip(self._arrays, jax.tree.leaves(self.numbers(x)), strict=True)
        ]
        by_array = [
            np.full(size.shape, size.max(initial=0) or reach)
            for size, reach in zip(sizes, self._reaches, strict=True)
        ]
        by_number = [
            np.where(own > 0, own, all_) for own, all_ in zip(sizes, by_array, strict=True)
        ]
        parts = [1 + 1j if np.iscomplexobj(array) else 1 for array in self._arrays]
        first, second = (
            flat(list(map(np.multiply, each, parts))) for each in (by_array, by_number)
        )
        return [first] if np.array_equal(first, second) else [first, second]

    def names(self, chosen: np.ndarray) -> str:
        """List the arrays that hold the chosen entries of the vector."""
        return ", ".join(dict.fromkeys(self._names[chosen]))


def described(params: PyTree, stderr: Numbers = None) -> list[str]:
    """A line for each array of parameters, with any standard errors."""
    errors = dict(jax.tree.leaves_with_path(stderr))

    def line(path: tuple, leaf: Array) -> str:
        with np.printoptions(precision=5):
            text = f"{name_of(path)} = {show(leaf)}"
        with np.printoptions(formatter={"float": "{:.2g}".format}):
            return f"{text} +- {show(errors[path])}" if errors else text

    return [line(*each) for each in jax.tree.leaves_with_path(eqx.filter(params, _varied(params)))]
