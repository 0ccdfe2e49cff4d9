"""What the estimators ask of an initial state."""

import abc
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .. import _checks as checks
from .._core import Half, Lanes, Point, Points, Scalar
from .starts import Starts


class State(Starts):
    """A Wigner density centred on (p, q), which 2D unit normals are mapped onto."""

    p: Half
    q: Half
    hbar: Scalar

    @property
    def dof(self) -> int:
        """D, the number of degrees of freedom."""
        return self.p.shape[-1]

    @property
    def centroid(self) -> Point:
        return jnp.concatenate([self.p, self.q])

    @abc.abstractmethod
    def in_widths(self, displacements: Points) -> Points:
        """Displacements in units of the state's own size, in which errors are judged."""

    @abc.abstractmethod
    def shape_parameters(self) -> dict[str, Array]:
        """The real arrays that, with p, q and hbar, tell it from any other state."""

    def log_density(self, points: Points) -> Lanes:
        """Up to a constant. Only score gradients need it."""
        raise ValueError(f"gradient must be 'path' for a {type(self).__name__}, but got 'score'.")

    def prepared(self) -> Starts:
        """The same points, with any work that all chunks share done once."""
        return self


def require_state(name: str, value: object) -> None:
    require_one(name, value, State)


def require_one(name: str, value: Any, kind: type) -> None:
    checks.require_type(name, value, State, "a WavePacket or a GaussianState, or a number state")
    checks.require_type(name, value, kind, "a Gaussian here: a WavePacket or a GaussianState")
    rule = "be one packet (use jax.vmap for a batch)"
    checks.require(value.p.ndim == 1, name, rule, value.p.shape)
