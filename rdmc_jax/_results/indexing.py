"""Parts of an estimate: a leaf, some times or entries, or the members of a scan that vmap made."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import _checks as checks
from .._capture import known
from .record import CURVES, SPECTRUM, Record, is_padded, sweep_of

if TYPE_CHECKING:
    from .estimate import Estimate

_Result = TypeVar("_Result")
_Index = tuple[Any, ...]
_ALL = slice(None)


def scan_shape(estimate: "Estimate") -> tuple[int, ...]:
    """The axes that vmap has put before the time."""
    return np.shape(estimate.ts)[:-1]


def members(estimate: "Estimate", index: _Index) -> "Estimate":
    """Index a scan's own axes. A number that all its members share may lack them."""
    return jax.tree.map(lambda leaf: leaf[index] if np.ndim(leaf) else leaf, estimate)


def for_each_member(function: Callable[["Estimate"], _Result], scan: "Estimate") -> _Result:
    """Do as vmap does along a scan's first axis, but let the function use NumPy and warn."""
    each = (function(members(scan, (number,))) for number in range(len(scan.ts)))
    return jax.tree.map(lambda *leaves: jnp.array(leaves), *each)


def indexed(estimate: "Estimate", key: Any) -> "Estimate":
    """Index an estimate as its value is indexed, except that it keeps an axis for the time."""
    value, is_name = estimate.value, isinstance(key, str)
    is_number = isinstance(key, int | np.integer)
    is_child = is_number and (
        isinstance(value, tuple | list) or (isinstance(value, Mapping) and key in value)
    )
    if is_name or is_child:
        part = _with_each(estimate, lambda tree, _: _child(tree, key), _ALL)
    else:
        part = _sliced(estimate, key if isinstance(key, tuple) else (key,))
    # Some entry was no conjugate pair. As after a `map`, a spectrum must then look at this one.
    is_pair = None if part.is_conjugate_pair is None else known(part.is_conjugate_pair)
    is_doubtful = is_pair is not None and not np.all(is_pair)
    return dataclasses.replace(part, is_mapped=part.is_mapped or is_doubtful)


def _child(tree: PyTree, key: str | int) -> PyTree:
    names = [*tree] if isinstance(tree, Mapping) else [*getattr(tree, "_fields", ())]
    if dataclasses.is_dataclass(tree):
        names = [field.name for field in dataclasses.fields(tree)]
    if isinstance(key, str) and key not in names:
        found = f"Its names are {', '.join(map(repr, names))}." if names else "It has no names."
        raise KeyError(f"The estimate has no {key!r}. {found}")
    return (
        tree[key] if isinstance(tree, Mapping) or not isinstance(key, str) else getattr(tree, key)
    )


def _sliced(estimate: "Estimate", key: _Index) -> "Estimate":
    key = tuple(np.asarray(each) if isinstance(each, list) else each for each in key)
    leading = np.ndim(estimate.ts)
    spelt = [_spelt_out(key, np.ndim(leaf)) for leaf in jax.tree.leaves(estimate.value)]
    *of_scan, times = spelt[0][:leading]
    are_alike = all(a is b for own in spelt for a, b in zip(own, (*of_scan, times), strict=False))
    if not are_alike or any(each is None or np.ndim(each) > 1 for each in (*of_scan, times)):
        raise IndexError(
            "The times must take one number, slice or list, which is the same for every leaf. "
            "Pick a leaf first, or use `map`."
        )
    if any(each is not _ALL for each in of_scan):
        estimate = members(estimate, tuple(of_scan))
    rows = np.atleast_1d(np.arange(np.shape(estimate.ts)[-1])[times])
    checks.require(len(rows), "The index", "keep at least one time", times)
    is_stretch = estimate.quantity != SPECTRUM or np.all(np.diff(rows) == 1)
    checks.require(is_stretch, "A spectrum's index", "keep one unbroken stretch", times)
    axis = np.ndim(estimate.ts) - 1

    def part(tree: PyTree[Array], extra: int) -> PyTree[Array]:
        leaves, structure = jax.tree.flatten(tree)
        own = (leaf.take(rows, axis) for leaf in leaves)
        both = zip(own, spelt, strict=True)
        parts = (_entries(leaf, axis + 1 + extra, index[leading:]) for leaf, index in both)
        return jax.tree.unflatten(structure, parts)

    found = _with_each(estimate, part, (*spelt[0], _ALL)[leading])
    return dataclasses.replace(found, ts=estimate.ts[..., rows])


def _spelt_out(key: _Index, axes: int) -> _Index:
    """Give every axis of an array its own index."""
    masks = (np.ndim(each) - 1 for each in key if getattr(each, "dtype", None) == bool)  # noqa: E721
    used = sum(each is not None and each is not Ellipsis for each in key) + sum(masks)
    if used > axes:
        raise IndexError(f"The index has {used} axes, but a value has {axes}, with time first.")
    place = next((i for i, each in enumerate(key) if each is Ellipsis), len(key))
    return (*key[:place], *[_ALL] * (axes - used), *key[place + 1 :])


def _entries(leaf: Array, leading: int, index: _Index) -> Array:
    """Index what follows the leading axes, and keep those in front."""
    shape = leaf.shape[leading:]
    places = np.arange(np.prod(shape, dtype=int)).reshape(shape)[index]  # JAX checks no range.
    return leaf.reshape(*leaf.shape[:leading], -1)[..., places]


def _with_each(
    estimate: "Estimate", part: Callable[[PyTree, int], PyTree], swept: Any
) -> "Estimate":
    """Take a part of each tree that is like the value, given its further axes after the time."""

    def of(owner: Any, names: tuple[str, ...], extra: int) -> dict[str, PyTree]:
        trees = {name: getattr(owner, name) for name in names}
        return {name: part(tree, extra) for name, tree in trees.items() if tree is not None}

    validity = estimate.validity
    return dataclasses.replace(
        estimate,
        **of(estimate, CURVES, 0),
        **of(estimate, ("deviations",), 1),
        validity=validity and validity._replace(**of(validity, ("deviations", "shots"), 1)),
        record=_of_sweep(estimate.record, swept),
    )


def _of_sweep(record: Record | None, swept: Any) -> Record | None:
    """A part keeps only a sweep's labels, since it can be neither resumed nor merged."""
    sweep = sweep_of(record)
    if record is None or sweep is None or swept is None:
        return None
    if np.ndim(kept := np.arange(len(sweep.values))[swept]) != 1:
        return None
    values = np.array(sweep.values)[kept]
    settings = {"sweep": sweep._replace(values=values.tolist())._asdict(), "is_part": True}
    return dataclasses.replace(record, settings=settings | {"is_padded": is_padded(record)})


def padded_with_zeros(estimate: "Estimate") -> "Estimate":
    """Put 0 for the NaN that fills out a sweep's smaller results, so that it seems no fault."""
    if not is_padded(estimate.record):
        return estimate

    def filled(value: Array, leaf: Array) -> np.ndarray:
        return np.where(np.isnan(np.asarray(value)).all(0), 0, leaf)

    trees = {name: tree for name in CURVES if (tree := getattr(estimate, name)) is not None}
    fields = {name: jax.tree.map(filled, estimate.value, tree) for name, tree in trees.items()}
    return dataclasses.replace(estimate, **fields)
