"""A packet divided into sampled and integrated directions, ready for any integrand."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from .._core import Times, as_coordinates, as_points
from .._kernel import Dynamics, Ensemble, Integrand, Sampler, over_times
from .._physics import Constants, Gaussian, Starts, Subspace, energy_first
from .._planning import ClosedForm, Recipe
from .homogeneous import Homogeneity, complement_part, conjugate_pairs
from .images import IntegratedImage, arc_sag, central_images, split_image
from .partition import GaussianSplit, Partition, split_along
from .survey import OrbitSurvey

_Shared = TypeVar("_Shared")
_Rows = TypeVar("_Rows")


class ReductionOptions(NamedTuple):
    """The options that are fixed before tracing. The last three are those of `Reduced`."""

    sampler: Sampler
    integrate_constants: bool
    carry: bool | None
    share: float | None


class SharedImage(NamedTuple):
    """G from the central orbit, which spares each trajectory its tangents."""

    starts: Subspace
    image: IntegratedImage


class Reduction(NamedTuple):
    """A packet with its frame, from which each quantity builds its recipe.

    The methods take `count`, the partition's `sampled_dims`, which jit must hold static.
    """

    dynamics: Dynamics
    constants: Constants
    alpha: Gaussian
    ts: Times
    survey: OrbitSurvey
    partition: Partition
    homogeneity: Homogeneity | None  # Only the paper's frame has this.

    def split(self, count: int | None) -> GaussianSplit:
        """Split the packet. It is trimmed if `count` is known, and else padded with zeros."""
        alpha, basis, order = self.alpha, self.survey.bases[0], self._order()
        if self.homogeneity is not None:
            constants = energy_first(self.constants)
            pairs = conjugate_pairs(constants, self.homogeneity.inverse_degrees, alpha.centroid)
            unstable = alpha.factor @ basis[:, : alpha.dof - len(self.constants)]
            unstable = complement_part(unstable, list(pairs.raising.T), list(pairs.flows.T))
            sampled = jnp.concatenate([unstable, pairs.raising], 1)
            basis = basis.at[:, : alpha.dof].set(alpha.whitening @ sampled)
        return split_along(
            alpha, basis[:, order], jnp.asarray(self.partition.sampled)[order], count
        )

    def shared_image(self, count: int | None) -> SharedImage:
        alpha, constants, split = self.alpha, self.constants, self.split(count)
        straight = jnp.asarray(self.partition.straight)[self._order()[count:]]
        offset = None if self.homogeneity is None else split.offset
        flowing = jnp.asarray(self.partition.flowing)
        at = partial(split_image, constants, flowing, alpha.whitening, straight, offset)
        with_start = jnp.concatenate([jnp.zeros(1), self.ts])
        central = central_images(
            self.dynamics.central_flow, self.survey, alpha, split.spread, straight, with_start
        )
        images = jax.vmap(at)(central.points, central.images)
        origin = alpha.centroid
        if self.homogeneity is None:
            # The packet is straight, but its arcs are curved. Start them where their mean is right.
            first = jax.tree.map(lambda leaf: leaf[0], images)
            origin -= as_points(arc_sag(constants, first, as_coordinates(origin[:, None])))[:, 0]
        return SharedImage(
            Subspace(origin, split.start), jax.tree.map(lambda leaf: leaf[1:], images)
        )

    def over_times(
        self, prepare: Callable[..., tuple[_Shared, _Rows]], *arguments: PyTree[Array]
    ) -> tuple[_Shared, _Rows]:
        """Call `prepare(reduction, *arguments, count)`, whose second result has a row a time."""
        count = self.partition.sampled_dims

        def at(reduction: Reduction, arguments: PyTree[Array], ts: Times) -> tuple[_Shared, _Rows]:
            return prepare(reduction._replace(ts=ts), *arguments, count)

        return over_times(jax.tree_util.Partial(at, self, arguments), self.ts, self.times_at_once)

    @property
    def times_at_once(self) -> int:
        """How many times are prepared in one block. Each takes a matrix or two."""
        return min(max(2**10 // self.alpha.dof**2, 16), 256)

    def recipe(
        self,
        starts: Starts,
        integrand: Integrand,
        sampler: Sampler,
        per_time: PyTree[Array] = None,
        closed_form: ClosedForm | None = None,
    ) -> Recipe:
        ensemble = Ensemble(self.dynamics, self.ts, starts, integrand, sampler, per_time=per_time)
        return Recipe(ensemble, self.partition.sampled.sum(), closed_form)

    def _order(self) -> Int[Array, " n"]:
        """The survey's columns, with the sampled ones first."""
        return jnp.argsort(~self.partition.sampled, stable=True)
