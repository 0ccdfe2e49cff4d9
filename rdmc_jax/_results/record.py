"""What a result remembers of its run, so that it can be resumed, extended and merged.

That includes the structure of the observable's pytree, with names for its parts.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core import Description
from .._kernel import STREAM, Orthogonal, Sampler, Sobol, Spherical, Sums, sampler_named
from .plan import Choice

# The sampler's label where it was left to `Auto`. It is the same whichever was picked, since
# labels are part of an estimate's pytree structure.
LEFT_OPEN = "Auto"
SPECTRUM = "spectrum"
# The fields of an estimate that are shaped like its value.
CURVES = ("value", "stderr", "bias", "bias_stderr", "step_error", "method_error", "method_stderr")


class Run(NamedTuple):
    """One stream of points, of which the first `sums.samples` are done."""

    seed: list[int]
    step: float
    sums: Sums | None  # None for a closed form.


@dataclasses.dataclass(frozen=True)
class Record:
    """The settings and the sums from which a run can be resumed or merged."""

    # The settings are plain data. Two runs with equal ones estimate the same thing in the same way.
    settings: Description
    runs: tuple[Run, ...]
    complete: bool = True
    # The version of the stream of points and noise, and how many samples came before it.
    stream: int = STREAM
    closed: int = 0


class Sweep(NamedTuple):
    """The values of a swept parameter, which lie along the second axis of a result.

    A sweep of several has a list of their names, and a list of their numbers for each value.
    """

    parameter: str | list[str]
    values: list[float] | list[list[float]]

    @property
    def names(self) -> list[str]:
        return np.atleast_1d(self.parameter).tolist()

    @property
    def points(self) -> list[tuple[float, ...]]:
        return [tuple(np.atleast_1d(value).tolist()) for value in self.values]

    @property
    def axis(self) -> tuple[str, np.ndarray]:
        """A name and a number for each value, by which to place or colour it."""
        if isinstance(self.parameter, str):
            return self.parameter, np.array(self.values)
        return "number in the sweep", np.arange(len(self.values))

    def label(self, name: str, index: int) -> str:
        numbers = zip(self.names, np.atleast_1d(self.values[index]), strict=True)
        return ", ".join([*filter(None, [name]), *(f"{key} = {x:.12g}" for key, x in numbers)])


def is_open(record: Record | None) -> bool:
    """Whether the run, or each of a sweep's, had jump operators."""
    settings = record.settings if record else {}
    return "jumps" in settings.get("points", [settings])[0]


def sweep_of(record: Record | None) -> Sweep | None:
    found = record.settings.get("sweep") if record else None
    return Sweep(found["parameter"], found["values"]) if found else None


def is_padded(record: Record | None) -> bool:
    """Whether a sweep's results differ in size, so that NaN fills out the smaller ones."""
    return bool(record and record.settings.get("is_padded"))


class Leaf(NamedTuple):
    path: str  # Such as "n" or "pair.0". A lone array has the empty path.
    array: np.ndarray


class Curve(NamedTuple):
    """One real number observed, at all times."""

    path: str  # The path of the leaf that holds the number.
    component: str  # Within the leaf, such as "[2].real".
    swept: int | None  # Which of a sweep's values it is for.
    label: str  # The path, the component and the swept value together.
    fields: dict[str, Float[np.ndarray, " times"]]


def named_leaves(tree: PyTree[Array]) -> list[Leaf]:
    return [
        Leaf(jax.tree_util.keystr(path, simple=True, separator="."), np.asarray(leaf))
        for path, leaf in jax.tree_util.tree_leaves_with_path(tree)
    ]


def named_curves(
    fields: Mapping[str, PyTree[Array]], sweep: Sweep | None = None
) -> Iterator[Curve]:
    """The curves of an estimate's value, which comes first, each with its other `fields`."""
    for leaves in zip(*map(named_leaves, fields.values()), strict=True):
        path, value = leaves[0].path, leaves[0].array
        parts = {".real": np.real, ".imag": np.imag} if np.iscomplexobj(value) else {"": np.real}
        for index in np.ndindex(value.shape[1:]):
            columns = [leaf.array[:, *index] for leaf in leaves]
            for suffix, part in parts.items():
                component = "".join(f"[{i}]" for i in index[bool(sweep) :]) + suffix
                name = path + component if path else component.lstrip(".")
                label, swept = (sweep.label(name, index[0]), index[0]) if sweep else (name, None)
                # A standard error is real, and serves both parts.
                reals = (part(each) if np.iscomplexobj(each) else each for each in columns)
                yield Curve(
                    path, component.lstrip("."), swept, label, dict(zip(fields, reals, strict=True))
                )


def outline(tree: PyTree[Array]) -> object:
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


def rebuilt(plan: Any, leaves: Iterator[Array]) -> PyTree[Array]:
    """The inverse of `outline`."""
    if plan is None or plan == "leaf":
        return plan and next(leaves)
    if "dict" in plan:
        return {key: rebuilt(child, leaves) for key, child in plan["dict"]}
    ((kind, children),) = plan.items()
    return (tuple if kind == "tuple" else list)(rebuilt(child, leaves) for child in children)


def in_structure_of(model: PyTree[Array], stored: PyTree[Array]) -> PyTree[Array]:
    """Give stored leaves the model's structure. A file keeps their paths, not their containers."""
    arrays = {leaf.path: leaf.array for leaf in named_leaves(stored)}
    leaves = [jax.device_put(arrays[leaf.path]) for leaf in named_leaves(model)]
    return jax.tree.unflatten(jax.tree.structure(model), leaves)


def other_entries(ours: PyTree, theirs: PyTree) -> str | None:
    """Name the keys of two values, or of their shapes, if they differ. This is for a message."""
    own, other = (
        sorted(jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves)
        for leaves in map(jax.tree_util.tree_leaves_with_path, (ours, theirs))
    )
    if own == other:
        return None
    listed = (", ".join(map(repr, keys)) if any(keys) else "none" for keys in (own, other))
    return "the observable's keys ({}, against {})".format(*listed)


def sampler_used(label: str, choice: Choice | None) -> type[Sampler]:
    if label != LEFT_OPEN:
        return sampler_named(label)
    if choice is not None and np.any(choice.orthogonal):
        return Orthogonal
    return Spherical if choice is not None and np.any(choice.spherical) else Sobol


def shared_choice(choices: Sequence[Choice | None]) -> Choice | None:
    """Return the choice of the first of several runs, if all took the same route."""
    routes = {
        choice and choice._replace(gain=0, open_gain=0, order=0, tolerance=0) for choice in choices
    }
    return choices[0] if len(routes) == 1 else None
