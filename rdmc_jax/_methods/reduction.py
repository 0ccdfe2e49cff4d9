"""A packet divided into sampled and integrated directions, ready for any integrand."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._core import Times, as_halves, as_points
from .._dynamics import Constants, Dynamics, energy_first
from .._frames import (
    GaussianSplit,
    Homogeneity,
    IntegratedImage,
    OrbitSurvey,
    Partition,
    arc_sag,
    central_images,
    complement_part,
    conjugate_pairs,
    split_along,
    split_image,
)
from .._integrands import ClosedForm
from .._sampling import Ensemble, Integrand, Sampler
from .._states import Gaussian, Starts, Subspace
from .plan import Plan


class ReductionOptions(NamedTuple):
    """What is fixed before tracing. The last two are those of `Reduced`."""

    sampler: Sampler
    integrate_constants: bool
    carry: bool | None


class SharedImage(NamedTuple):
    """G from the central orbit, which spares each trajectory its tangents."""

    starts: Subspace
    image: IntegratedImage


class Reduction(NamedTuple):
    """Its methods take `count`, the partition's `sampled_dims`, which jit must hold static."""

    dynamics: Dynamics
    constants: Constants
    alpha: Gaussian
    ts: Times
    survey: OrbitSurvey
    partition: Partition
    homogeneity: Homogeneity | None  # Given for the paper's frame, and only for it.

    def split(self, count: int | None) -> GaussianSplit:
        """Trimmed if `count` is known, and otherwise padded with zeros."""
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
            origin -= as_points(arc_sag(constants, first, as_halves(origin[:, None])))[:, 0]
        return SharedImage(
            Subspace(origin, split.start), jax.tree.map(lambda leaf: leaf[1:], images)
        )

    def plan(
        self,
        starts: Starts,
        integrand: Integrand,
        sampler: Sampler,
        closed_form: ClosedForm | None = None,
    ) -> Plan:
        ensemble = Ensemble(self.dynamics, self.ts, starts, integrand, sampler)
        return Plan(ensemble, self.partition.sampled.sum(), closed_form)

    def _order(self) -> Int[Array, " n"]:
        """The survey's columns, with the sampled ones first."""
        return jnp.argsort(~self.partition.sampled, stable=True)
