"""Where trajectories start, as a function of unit normal variables."""

import abc

import equinox as eqx
import numpy as np

from .._core import Condition, Normals, Point, Points
from .maps import Directions, ModeWise, Turned


class Starts(eqx.Module):
    """A map from the normals that a sampler draws to points of phase space."""

    @property
    @abc.abstractmethod
    def centroid(self) -> Point: ...

    @property
    def sampled_dims(self) -> int:
        """How many normals a point takes."""
        return len(self.centroid)

    @property
    def varies(self) -> Condition:
        """False if all the points are one."""
        return True

    @abc.abstractmethod
    def displacements(self, normals: Normals) -> Points:
        """Each point less the centroid."""

    def points(self, normals: Normals) -> Points:
        return self.centroid[:, None] + self.displacements(normals)


class Subspace(Starts):
    """origin + directions @ normals. Under a trace, directions that are not sampled are 0."""

    origin: Point
    directions: Directions

    @property
    def centroid(self) -> Point:
        return self.origin

    @property
    def sampled_dims(self) -> int:
        is_whole = isinstance(self.directions, ModeWise | Turned)
        return len(self.origin) if is_whole else np.shape(self.directions)[1]

    @property
    def varies(self) -> Condition:
        return isinstance(self.directions, ModeWise | Turned) or self.directions.any()

    def displacements(self, normals: Normals) -> Points:
        return self.directions @ normals


class Widened(Starts):
    """Other starts, with `variance` times their covariance."""

    narrow: Starts
    variance: float = eqx.field(static=True)

    @property
    def centroid(self) -> Point:
        return self.narrow.centroid

    @property
    def sampled_dims(self) -> int:
        return self.narrow.sampled_dims

    def displacements(self, normals: Normals) -> Points:
        return self.variance**0.5 * self.narrow.displacements(normals)
