"""Where trajectories start, as a map from unit normal variables to points of phase space."""

import abc
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float
from scipy.special import ndtri

from .. import _checks as checks
from .._capture import Realisations, TracedFunction, show, xp
from .._core import Condition, Half, Lanes, Normals, PhaseSpace, Point, Points, Scalar
from .maps import Directions, ModeWise, Turned

_Tree = TypeVar("_Tree")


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
    def signs(self) -> int:
        """How many of the last normals count only by their signs."""
        return 0

    @property
    def varies(self) -> Condition:
        """Whether the points differ at all."""
        return True

    @property
    def is_costly(self) -> bool:
        """Whether a point takes so long to work out that a chunk should keep its own."""
        return False

    @property
    def realisation_size(self) -> int:
        """How many numbers each trajectory's own realisation of any disorder holds."""
        return 0

    @abc.abstractmethod
    def displacements(self, normals: Normals) -> Points:
        """Each point less the centroid."""

    def points(self, normals: Normals) -> Points:
        return self.centroid[:, None] + self.displacements(normals)

    def realised(self, normals: Normals) -> tuple[Points, Realisations]:
        """The points, and the realisations of any disorder that go with them."""
        return self.points(normals), []

    def typical_of(self, template: _Tree) -> _Tree:
        """Fill a template with one realisation of any disorder."""
        return template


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


class State(Starts):
    """A Wigner density centred on (p, q), which unit normals are mapped onto."""

    # Whether the starts may be nearly linear in the normals, so that `Auto` tries `Spherical`.
    may_suit_spherical: ClassVar[bool] = False
    # Whether the density is known not to be the Wigner function that it stands for.
    only_stands_in: ClassVar[bool] = False

    p: Half
    q: Half
    hbar: Scalar

    @property
    def dof(self) -> int:
        """D, the number of degrees of freedom."""
        return self.p.shape[-1]

    @property
    def space(self) -> PhaseSpace:
        return PhaseSpace(self.dof)

    @property
    def centroid(self) -> Point:
        return jnp.concatenate([self.p, self.q])

    @abc.abstractmethod
    def in_widths(self, displacements: Points) -> Points:
        """Displacements in units of the state's own size, in which errors are judged."""

    def spreads(self) -> Point:
        """The size of each coordinate's fluctuations."""
        return 1 / self.in_widths(jnp.ones((2 * self.dof, 1)))[:, 0]

    @abc.abstractmethod
    def shape_parameters(self) -> dict[str, Array]:
        """The real arrays that, with p, q and hbar, tell this state from any other."""

    @property
    def functions(self) -> dict[str, TracedFunction]:
        """Any functions of the normals that tell this state from another."""
        return {}

    @property
    def stand_in(self) -> "State | None":
        """Any other state that a result file should describe in place of this one."""
        return None

    @property
    def is_matrix_free(self) -> bool:
        """Whether the state has too many modes for a matrix, and is kept without one."""
        return False

    @property
    def given_starts(self) -> int | None:
        """How many starts there are, for a state that is only a list of them."""
        return None

    def outliers(self, normals: Normals) -> Points:
        """A start in the state's tails for each column of normals, which lie far out."""
        return self.points(normals)

    def probes(self, normals: Normals) -> Points:
        """Points at which to tell functions apart. There are 2D normals, of any size."""
        return self.points(normals)

    def require_hbar(self, name: str, hbar: Scalar, whose: str) -> Condition:
        same = xp.abs(xp.divide(self.hbar, hbar) - 1) < 1e-12
        return checks.ensure(
            same,
            lambda: f"{name} must have {whose} hbar = {show(hbar)}, but got {show(self.hbar)}.",
        )

    def log_density(self, points: Points) -> Lanes:
        """The logarithm of the density, up to a constant. Only score gradients need it."""
        raise ValueError(f"gradient must be 'path' for a {type(self).__name__}, but got 'score'.")

    def prepared(self) -> "State":
        """Return the same density, with any work done that all later programs would repeat."""
        return self

    def as_starts(self) -> Starts:
        """Return the starts of plain Monte Carlo, which has no frame."""
        return self


def require_state(name: str, value: object) -> None:
    require_one(name, value, State)


def require_one(name: str, value: Any, kind: type) -> None:
    if refusal := getattr(value, "refusal", None):
        raise TypeError(f"{name} must be one plain state here, but got {refusal}.")
    checks.require_type(name, value, State, "a WavePacket or a GaussianState, or another state")
    checks.require_type(name, value, kind, "a Gaussian here: a WavePacket or a GaussianState")
    rule = "be one packet (use jax.vmap for a batch)"
    checks.require(value.p.ndim == 1, name, rule, value.p.shape)


class Mixture(Starts):
    """A mixture of a Gaussian and narrower copies of it, for importance sampling.

    The parts have equal weights. Each has its own variances along `directions`, where the
    density's are 1. One more normal picks the part. It comes first, so that Sobol points
    divide exactly among the parts.
    """

    origin: Point
    directions: Directions
    variances: Float[Array, "parts n"]

    @property
    def centroid(self) -> Point:
        return self.origin

    @property
    def sampled_dims(self) -> int:
        return len(self.origin) + 1

    def displacements(self, normals: Normals) -> Points:
        return self.directions @ self._in_widths(normals)

    def log_weights(self, normals: Normals) -> Lanes:
        """The logarithm of the density over the mixture's."""
        narrowing = (1 - 1 / self.variances) @ self._in_widths(normals) ** 2
        parts = (narrowing - jnp.sum(jnp.log(self.variances), 1, keepdims=True)) / 2
        return np.log(len(parts)) - logsumexp(parts, 0)

    def _in_widths(self, normals: Normals) -> Points:
        count = len(self.variances)
        part = jnp.sum(normals[0] > ndtri(np.arange(1, count) / count)[:, None], 0)
        return jnp.sqrt(self.variances).T[:, part] * normals[1:]
