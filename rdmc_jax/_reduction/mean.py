"""The reduced expectation value (the paper's `int3`)."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._capture import TracedFunction, compiled, degree, evaluate, require_forward_mode, stacked
from .._core import Batch, Coordinates, LaneFlags, Normals, Point, as_coordinates
from .._kernel import Chunk, Columns, Integrand, Observer, Tally
from .._physics import Constants, Subspace
from .._planning import Recipe, Route
from .images import IntegratedImage, arcs, mean_arc
from .reduction import Reduction, ReductionOptions

EXPECTATION_TERMS = ("f_j", "mean_shift", "mean_square", "variance")
_Observable = Callable[[Coordinates], PyTree[Array]]
_Direction = Callable[[Coordinates], Coordinates]


class ReducedAverage(Integrand):
    """f, with its first and second derivatives along G averaged over the integrated variables."""

    f: TracedFunction
    constants: Constants
    # With a constant Hessian, the part that `rest` adds is the same for every trajectory.
    quadratic: bool = eqx.field(static=True)
    separate_terms: bool = eqx.field(static=True)

    @property
    def width(self) -> int:
        return Columns.of(self.f.outputs).width * (
            len(EXPECTATION_TERMS) if self.separate_terms else 1
        )

    def per_time(self, images: IntegratedImage) -> tuple[IntegratedImage, PyTree[Array]]:
        if not self.quadratic:
            return images, None
        origin = as_coordinates(jnp.zeros((images.rest.shape[1], 1)))
        return images, jax.lax.map(lambda rest: self._straight(rest, origin), images.rest)

    def observer(self, chunk: Chunk) -> Observer:
        def observe(
            batch: Batch, alive: LaneFlags, entry: tuple[IntegratedImage, PyTree[Array]]
        ) -> Tally:
            image, shared = entry
            return chunk.tally(self._terms(image, shared, stacked(batch.y), chunk.normals), alive)

        return observe

    def _at(self, y: Coordinates) -> PyTree[Array]:
        return evaluate(self.f, y)

    def _straight(self, rest: Array, y: Coordinates) -> PyTree[Array]:
        def along(column: Point) -> PyTree[Array]:
            direction = as_coordinates(column[:, None] + jnp.zeros(y.p.shape[-1]))
            return _twice(self._at, lambda _: direction)(y)

        return jax.tree.map(lambda leaf: leaf.sum(0), jax.vmap(along, 1)(rest))

    def _terms(
        self, image: IntegratedImage, shared: PyTree[Array], y: Coordinates, normals: Normals
    ) -> PyTree[Array]:
        seconds = [_twice(self._at, field)(y) for field in arcs(self.constants, image)]
        seconds.append(self._straight(image.rest, y) if shared is None else shared)
        value, variance = self._at(y), jax.tree.map(lambda *parts: sum(parts) / 2, *seconds)
        shift = square = jax.tree.map(jnp.zeros_like, value)
        if field := mean_arc(self.constants, image, normals):
            shift = _once(self._at, field)(y)
            square = jax.tree.map(lambda leaf: leaf / 2, _twice(self._at, field)(y))
        terms = (value, shift, square, variance)
        if self.separate_terms:
            return dict(zip(EXPECTATION_TERMS, terms, strict=True))
        return jax.tree.map(lambda *parts: sum(parts), *terms)


def _once(f: _Observable, field: _Direction) -> _Observable:
    """The derivative of f along a vector field."""
    return lambda y: jax.jvp(f, (y,), (field(y),))[1]


def _twice(f: _Observable, field: _Direction) -> _Observable:
    return _once(_once(f, field), field)


def expectation_routes(
    reduction: Reduction, options: ReductionOptions, f: TracedFunction, separate_terms: bool
) -> list[Route]:
    """Return the one way to a reduced expectation value."""
    require_forward_mode("f", f)

    def build() -> Recipe:
        quadratic = degree(f) <= 2 and not f.is_timed
        average = ReducedAverage(f, reduction.constants, quadratic, separate_terms)
        starts, per_time = reduction.over_times(_prepare, average)
        return reduction.recipe(starts, average, options.sampler, per_time)

    return [Route(True, build)]


@compiled("count")
def _prepare(
    reduction: Reduction, average: ReducedAverage, count: int | None
) -> tuple[Subspace, PyTree[Array]]:
    shared = reduction.shared_image(count)
    return shared.starts, average.per_time(shared.image)
