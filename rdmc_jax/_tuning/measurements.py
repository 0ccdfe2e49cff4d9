"""The data of a fit: which of them count, and the errors that they are weighed by."""

from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree
from scipy.linalg import solve_triangular

from .. import _checks as checks
from .parameters import flat


class Measurements(NamedTuple):
    """The data as real numbers, in the order of `flat`.

    Attributes:
        counts: which are neither masked nor NaN.
        values: those that count.
        spread: their standard errors, or the Cholesky factor of their covariance.
    """

    counts: Bool[np.ndarray, " numbers"]
    values: Float[np.ndarray, " data"]
    spread: Float[np.ndarray, "..."]

    @classmethod
    def of(cls, shapes: PyTree[Array], data: PyTree, sigma: PyTree) -> "Measurements":
        """Check the data and their errors against what the model returns."""
        results, tree = jax.tree.leaves(shapes), cast(PyTree, jax.tree.structure(shapes))
        try:
            arrays = list(map(_data, results, tree.flatten_up_to(data)))
        except (TypeError, ValueError) as error:
            if str(error).startswith("data must"):
                raise
            raise ValueError(f"data must have the form of the model's result, {tree}.") from error
        values = flat(arrays)
        counts = ~np.isnan(values)
        if len(values) > 1 and _shape_of(sigma) == (len(values),) * 2:
            return cls(counts, values[counts], _factor(_numbers("sigma", sigma)[counts][:, counts]))
        try:
            errors = tree.flatten_up_to(sigma)
        except (TypeError, ValueError):
            errors = [sigma] * len(arrays)
        spread = flat([_errors(*both, len(values)) for both in zip(arrays, errors, strict=True)])
        checks.require(np.all(spread[counts] > 0), "sigma", "be positive", spread[counts])
        checks.require(np.all(spread[counts] < np.inf), "sigma", "be finite", spread[counts])
        return cls(counts, values[counts], spread[counts])

    def weighed(self, rows: Float[np.ndarray, "data ..."]) -> np.ndarray:
        """Put differences from the data in units of their errors."""
        if self.spread.ndim == 1:
            return (rows.T / self.spread).T
        return solve_triangular(self.spread, rows, lower=True, check_finite=False)


def _shape_of(given: object) -> tuple[int, ...] | None:
    try:
        return np.shape(cast(ArrayLike, given))
    except ValueError:  # It is a pytree of unlike arrays.
        return None


def _numbers(name: str, given: ArrayLike, kind: type = float) -> np.ndarray:
    """The numbers, with NaN for any that are masked."""
    array = np.ma.asarray(given)
    kinds = "iufc" if kind is complex else "iuf"
    checks.require(array.dtype.kind in kinds, name, f"be {'real ' * (kind is float)}numbers", given)
    return array.astype(kind).filled(np.nan)


def _data(result: Array, given: ArrayLike) -> np.ndarray:
    array = _numbers("data", given, complex if np.iscomplexobj(result) else float)
    shape, is_missing = np.shape(result), np.isnan(array)
    checks.require(array.shape == shape, "data", f"have the model's shape {shape}", array.shape)
    checks.require(not np.isinf(array).any(), "data", "be finite, or NaN where missing", array)
    return np.where(is_missing, array * np.nan, array)  # Both parts of a complex number go.


def _errors(array: np.ndarray, given: ArrayLike, count: int) -> np.ndarray:
    widths = _numbers("sigma", given)
    try:
        return np.broadcast_to(widths, array.shape) * (1 + 1j if array.dtype.kind == "c" else 1)
    except ValueError:
        raise ValueError(
            f"sigma must broadcast to the data's shape {array.shape}, or be the covariance of "
            f"their {count} real numbers, but got the shape {widths.shape}."
        ) from None


def _factor(covariance: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.abs(np.outer(covariance.diagonal(), covariance.diagonal())))
    is_symmetric = np.all(np.abs(covariance - covariance.T) <= 1e-8 * sizes)
    checks.require(is_symmetric, "sigma", "be finite and symmetric, as a covariance", covariance)
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise ValueError("sigma must be positive definite, as a covariance, but is not.") from None
