"""Spins that are coupled in pairs, component by component, in a field."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _checks as checks
from .._capture import TracedFunction, capture, is_traced, known, on_host, xp
from .._core import Numbers, Scalar, Spins, require_memory
from .._physics import MOST_SPINS, Component, Rotation, Split, split_of
from ._bonds import AllPairs, Bonds, Edges, UnevenBonds, half_form

Couplings: TypeAlias = Bonds | UnevenBonds | Edges | AllPairs
Field: TypeAlias = Float[Array, "*N 3"]
# A dense matrix is held several times over while it is checked and compiled.
_COPIES, _MOST_DENSE = 8, 2**13


class _AxisTerm(Rotation):
    """One component's couplings and field."""

    couplings: Couplings | None
    # A function of time is captured with a point that it does not read.
    field: Field | Callable[..., Field] | None

    @property
    def is_timed(self) -> bool:
        return callable(self.field)

    def captured(self, dof: int) -> "_AxisTerm":
        if not callable(field := self.field):
            return self
        whole = capture("field", lambda p, q, t: field(t), 1, may_be_timed=True)
        return _AxisTerm(self.axis, self.is_linear, self.couplings, whole)

    def of_component(self, component: Component, t: Scalar | None) -> Scalar:
        field, energy = self.field, jnp.zeros(())
        if isinstance(field, TracedFunction):
            field = field.at(t)(*jnp.zeros((2, 1)))
        if field is not None:
            energy += jnp.sum((field(t) if callable(field) else field)[..., self.axis] * component)
        if isinstance(self.couplings, Bonds | UnevenBonds):
            return energy + half_form(self.couplings, component)
        return energy if self.couplings is None else energy + self.couplings.energy(component)


class SpinModel(eqx.Module):
    """The Hamiltonian of `spins`. It has a term for each axis that has couplings or a field."""

    terms: tuple[_AxisTerm, ...]
    # The number of spins, if an argument's shape tells it.
    count: int | None = eqx.field(static=True)

    is_its_own_symbol: ClassVar[bool] = True  # It never multiplies a spin by itself.

    def __call__(self, s: Spins) -> Scalar:
        return self._at(s, None)

    def _at(self, s: Spins, t: ArrayLike | None) -> Scalar:
        s, time = jnp.asarray(s, float), None if t is None else jnp.asarray(t, float)
        rule = f"have the shape ({self.count or 'N'}, 3)"
        checks.require(s.ndim == 2 and s.shape == (self.count or len(s), 3), "s", rule, s.shape)
        return sum((term.of_component(s[:, term.axis], time) for term in self.terms), jnp.zeros(()))

    def split_form(self) -> Split | None:
        return split_of(self.terms)


class DrivenSpinModel(SpinModel):
    def __call__(self, s: Spins, t: ArrayLike) -> Scalar:  # type: ignore[override]
        return self._at(s, t)


class _FieldInTime(eqx.Module):
    function: Callable[[Scalar], Numbers]

    def __call__(self, t: Scalar) -> Field:
        field = jnp.asarray(self.function(t))
        checks.require(not jnp.iscomplexobj(field), "field", "return real numbers", field.dtype)
        return field.astype(float)


def spins(
    Jx: Any = 0, Jy: Any = 0, Jz: Any = 0, field: Numbers | Callable[[Scalar], Numbers] = 0
) -> SpinModel:
    """Make a Hamiltonian of spins that are coupled in pairs.

    H = sum over i < j and a = x, y, z of J^a_ij s^a_i s^a_j, plus the sum of field . s_i.

    It is a function of `s`, and is stepped by exact rotations. With sparse couplings its cost is in
    proportion to their number. Gradients reach the couplings and the field.

    Args:
        Jx, Jy, Jz: each is a matrix of shape (N, N) that is symmetric or upper triangular, or one
            number for all pairs alike. Its diagonal is never read, and may be infinite. It may be
            one of SciPy's sparse arrays or a JAX `BCOO`, and must be past 8,192 spins.
        field: an array of shape (3,) or (N, 3), or a function of t that returns one.

    Returns:
        A function H(s), which also takes t if the field does.

    Example:
        >>> J = np.eye(8, k=1)
        >>> chain = rd.models.spins(Jz=J, field=[0.5, 0, 0])
    """
    couplings, counts, made = [], {}, dict[int, tuple[Couplings | None, int | None]]()
    for name, J in {"Jx": Jx, "Jy": Jy, "Jz": Jz}.items():
        # A matrix that is given twice is held once.
        own, counts[name] = made[id(J)] = made.get(id(J)) or _couplings(name, J)
        couplings.append(own)
    fields, counts["field"] = _fields(field)
    sizes = {name: count for name, count in counts.items() if count is not None}
    rule = "be for one number of spins"
    checks.require(len({*sizes.values()}) <= 1, " and ".join(sizes), rule, [*sizes.values()])
    terms = tuple(
        _AxisTerm(axis, J is None, J, own)
        for axis, (J, own) in enumerate(zip(couplings, fields, strict=True))
        if J is not None or own is not None
    )
    return (DrivenSpinModel if callable(field) else SpinModel)(
        terms, max(sizes.values(), default=None)
    )


def _is_zero(array: Any) -> bool:
    """A number that is traced may have a gradient, even at 0."""
    return not is_traced(array) and not known(array).any()


def _fields(field: Any) -> tuple[list[Any], int | None]:
    """Return the field for each axis that it may act along, and the number of spins it is for."""
    if callable(field):
        own = _FieldInTime(field)
        shape = capture("field", lambda p, q, t: own(t), 1, may_be_timed=True).outputs.shape
        fields: list[Any] = [own] * 3
    elif not (array := checks.finite_array("field", field)).ndim and _is_zero(array):
        return [None] * 3, None
    else:
        shape = array.shape
        fields = [None if _is_zero(part) else array for part in xp.atleast_1d(on_host(array)).T]
    rule = "have the shape (3,) or (N, 3)"
    checks.require(len(shape) in (1, 2) and shape[-1] == 3, "field", rule, shape)
    return fields, shape[0] if shape[1:] else None


def _couplings(name: str, J: Any) -> tuple[Couplings | None, int | None]:
    if callable(J):
        raise TypeError(
            f"{name} must be a number or a matrix, since only the field may be a function of t. "
            "For couplings that change in time, write H(s, t) yourself, as in "
            "`lambda s, t: t * model(s)`. That gets the same solver."
        )
    is_sparse = hasattr(J, "tocoo") or hasattr(J, "indices")
    if not (shape := J.shape if is_sparse else np.shape(J)):
        strength = checks.scalar(name, J)
        return None if _is_zero(strength) else AllPairs(strength), None
    most = MOST_SPINS if is_sparse else _MOST_DENSE
    rule = (
        f"be one number or a square matrix, for at most {_MOST_DENSE:,} spins unless it is sparse"
    )
    checks.require(shape == (shape[0],) * 2 and shape[0] <= most, name, rule, shape)
    return (_from_sparse if is_sparse else _from_dense)(name, J), shape[0]


def _require_one_way(name: str, is_symmetric: Any, is_upper: Any) -> Any:
    """Return 1, or under a trace NaN if the two triangles disagree."""
    holds = checks.ensure(
        is_symmetric | is_upper,
        lambda: (
            f"{name} must be symmetric or upper triangular, since only its entries with i < j "
            f"count. If each pair is in it once, pass {name} + {name}.T."
        ),
    )
    return 1.0 if holds is True else xp.where(holds, 1.0, np.nan)


def _from_dense(name: str, J: Any) -> Couplings | None:
    require_memory(_COPIES * 8 * len(J) ** 2, f"Give {name} as a sparse matrix, if it is one.")
    J = xp.asarray(J)
    if J.dtype.kind in "bf":
        J = xp.where(np.eye(len(J), dtype=bool), 0.0, J)
    J = on_host(checks.finite_array(name, J))
    upper, lower = xp.triu(J, 1), xp.tril(J, -1).T
    slack = 1e3 * np.finfo(J.dtype).eps * xp.abs(upper).max()
    upper = upper * _require_one_way(name, xp.abs(upper - lower).max() <= slack, ~lower.any())
    return None if _is_zero(upper) else Bonds.of(upper + upper.T)


def _from_sparse(name: str, J: Any) -> Couplings | None:
    if hasattr(J, "tocoo"):
        rows, columns, weights = (entries := J.tocoo()).row, entries.col, entries.data
    else:
        rule = "be one of SciPy's sparse arrays, or a BCOO with no dense axes"
        checks.require(np.shape(J.indices) == (*np.shape(J.data), 2), name, rule, type(J))
        (rows, columns), weights = on_host(J.indices).T, on_host(J.data)
    count = J.shape[0]
    # A BCOO is padded with entries that lie outside it.
    counts = (rows != columns) & (xp.maximum(rows, columns) < count)
    weights = on_host(checks.finite_array(name, xp.where(counts, weights, 0.0)))
    rows, columns = rows % count, columns % count
    # The triangles are compared by their products with a vector of no pattern.
    probe = 2 + np.sin(np.arange(count) ** 2.0)
    terms = (
        weights
        * xp.take(probe, xp.minimum(rows, columns))
        * xp.take(probe, xp.maximum(rows, columns)) ** 2
    )
    upper, lower = (xp.where(side, terms, 0) for side in (rows < columns, rows > columns))
    slack = 1e3 * np.finfo(terms.dtype).eps * xp.abs(upper).sum()
    weights = weights * _require_one_way(
        name, xp.abs(upper.sum() - lower.sum()) <= slack, ~lower.any()
    )
    if _is_zero(weights):
        return None
    if known(rows) is None:
        return Edges(rows, columns, xp.where(rows < columns, weights, 0))
    (kept,) = np.nonzero(counts & (rows < columns))
    return Edges(rows[kept], columns[kept], weights[kept]).as_neighbours(count)
