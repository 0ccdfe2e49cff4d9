"""Under a quadratic H a Gaussian stays one, so one orbit with its tangents gives the answer."""

import abc
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PyTree

from .._capture import TracedFunction, evaluate, over_lanes
from .._core import Batch, LaneFlags, Matrix, Point, as_coordinates
from .._physics import FactoredGaussian
from .integrand import Chunk, Integrand, Observer
from .means import Product, products
from .sums import Columns, Tally

_COLUMNS_AT_ONCE = 16


class _OfMovedGaussian(Integrand):
    """A closed form over the moved Gaussian. Its chunk has one lane, at the centroid."""

    factor: Matrix

    @property
    def tangents(self) -> int:
        return len(self.factor)

    @abc.abstractmethod
    def mean(self, centroid: Point, factor: Matrix) -> PyTree[Array]:
        """The integral over centroid + factor @ w, for unit normal w."""

    def begin(self, chunk: Chunk) -> Batch:
        return chunk.departure._replace(tangents=as_coordinates(self.factor.T[:, :, None]))

    def observer(self, chunk: Chunk) -> Observer:
        def observe(moved: Batch, alive: LaneFlags, _: None) -> Tally:
            mean = self.mean(moved.points[0], moved.columns[0])
            return chunk.tally(jax.tree.map(lambda leaf: leaf[..., None], mean), alive)

        return observe


class CubicAverage(_OfMovedGaussian):
    """The mean of f at sqrt(n) widths either way along each column, which is exact for a cubic."""

    f: TracedFunction

    @property
    def width(self) -> int:
        return Columns.of(self.f.outputs).width

    def mean(self, centroid: Point, factor: Matrix) -> PyTree[Array]:
        return _cubic_mean(
            lambda points: evaluate(self.f, as_coordinates(points)), centroid, factor
        )


class CubicProduct(_OfMovedGaussian):
    """The cubic rule for the mean of f(x_t) g(x_0), since x_t and x_0 are jointly Gaussian."""

    origin: Point
    product: Product

    @property
    def width(self) -> int:
        return self.product.width

    def mean(self, centroid: Point, factor: Matrix) -> PyTree[Array]:
        def of_both(points: Array) -> PyTree[Array]:
            later, first = map(as_coordinates, jnp.split(points, 2))
            values = evaluate(self.product.f, later), evaluate(self.product.g, first)
            return over_lanes(products)(*values)

        both = jnp.concatenate([centroid, self.origin]), jnp.concatenate([factor, self.factor])
        return _cubic_mean(of_both, *both)


def _cubic_mean(
    function: Callable[[Array], PyTree[Array]], centre: Array, factor: Float[Array, "rows n"]
) -> PyTree[Array]:
    rows, size = factor.shape

    def summed(columns: Float[Array, "some rows"]) -> PyTree[Array]:
        reach = math.sqrt(size) * jnp.concatenate([columns, -columns]).T
        return jax.tree.map(
            lambda leaf: leaf.sum(-1) / (2 * size), function(centre[:, None] + reach)
        )

    batches = factor.T.reshape(-1, math.gcd(size, _COLUMNS_AT_ONCE), rows)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(summed, batches[0]))
    return lax.scan(
        lambda total, batch: (jax.tree.map(jnp.add, total, summed(batch)), None), zeros, batches
    )[0]


class GaussianOverlap(_OfMovedGaussian):
    """det(K)^(-1/2) exp(-d K^-1 d / 2), whitened by beta, with K = 1 + G G^T = R^T R."""

    beta: FactoredGaussian

    def mean(self, centroid: Point, factor: Matrix) -> Array:
        beta = self.beta
        offset = beta.whitening @ (centroid - beta.centroid)
        # QR does not square G's condition number.
        R = jnp.linalg.qr(jnp.concatenate([(beta.whitening @ factor).T, jnp.eye(len(factor))]))[1]
        distance = solve_triangular(R, offset, trans="T")
        log_root = jnp.sum(jnp.log(jnp.abs(jnp.diagonal(R))))
        return jnp.exp(-distance @ distance / 2 - log_root - beta.log_volume)
