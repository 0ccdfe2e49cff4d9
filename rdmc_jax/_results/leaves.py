"""Names for the parts of an observable's pytree, and its structure as plain data."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


def named_leaves(tree: Any) -> list[tuple[str, np.ndarray]]:
    """Each leaf with its path, such as "n" or "pair.0". A lone array has the empty name."""
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    return [
        (jax.tree_util.keystr(path, simple=True, separator="."), np.asarray(leaf))
        for path, leaf in leaves
    ]


def named_curves(value: Any, *companions: Any) -> Iterator[tuple[Any, ...]]:
    """(label, real curve, the matching curve of each companion) for every number observed."""
    others = [[leaf for _, leaf in named_leaves(tree)] for tree in companions]
    for (name, leaf), *rest in zip(named_leaves(value), *others, strict=True):
        parts = {".real": np.real, ".imag": np.imag} if np.iscomplexobj(leaf) else {"": np.real}
        for index in np.ndindex(leaf.shape[1:]):
            label, where = name + "".join(f"[{i}]" for i in index), (slice(None), *index)
            for suffix, part in parts.items():
                # A standard error is real, and serves both parts.
                curves = (part(a[where]) if np.iscomplexobj(a) else a[where] for a in (leaf, *rest))
                yield ((label + suffix).lstrip("."), *curves)


def outline(tree: Any) -> Any:
    """The nesting as JSON. Containers other than lists and tuples become dicts."""
    if jax.tree_util.all_leaves([tree]):
        return "leaf"
    if tree is None:
        return None
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [outline(item) for item in tree]}
    children = jax.tree_util.tree_leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    keys = [getattr(path[0], "key", None) for path, _ in children]
    if not all(isinstance(key, str | int) for key in keys):
        keys = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
    return {"dict": [[key, outline(child)] for key, (_, child) in zip(keys, children, strict=True)]}


def rebuilt(plan: Any, leaves: Iterator[Any]) -> Any:
    """The inverse of `outline`."""
    if plan is None or plan == "leaf":
        return plan and next(leaves)
    if "dict" in plan:
        return {key: rebuilt(child, leaves) for key, child in plan["dict"]}
    ((kind, children),) = plan.items()
    return (tuple if kind == "tuple" else list)(rebuilt(child, leaves) for child in children)
