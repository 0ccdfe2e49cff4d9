"""Tunes a packet's shape, through parameters that keep it a pure state."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _checks as checks
from .._capture import compiled, show
from .._core import Matrix, PhaseFunction, Scalar
from .._physics import State, WavePacket, as_packet
from .._planning import captured_for
from .minimum import descended, summary
from .objective import without_jit

if TYPE_CHECKING:
    import optax
    from matplotlib.axes import Axes


Knobs = dict[str, Array]
_SQUARINGS = 6


class Tuning(eqx.Module):
    """The best `packet` met, and the `losses` of the initial packet and after each step."""

    packet: WavePacket
    losses: Float[Array, " steps"]
    initial: WavePacket
    H: PhaseFunction
    # How the descent went, in words.
    summary: tuple[str, ...] = eqx.field(static=True, default=())

    def __repr__(self) -> str:
        with np.printoptions(precision=4):
            return "\n  ".join([*self.summary, f"b = {show(self.packet.b)}"])

    def plot(self, ax: "Axes | None" = None, index: int = 0) -> "Axes":
        """Draw the packet's ellipses before and after, over the contours of the energy.

        Args:
            ax: the axes to draw on. By default a new figure is made.
            index: the degree of freedom whose plane is drawn.

        Returns:
            The axes.
        """
        from ..plots import ellipses

        return ellipses(self.H, {"before": self.initial, "after": self.packet}, index=index, ax=ax)


class Shapes(NamedTuple):
    """Pure states around a packet, by unconstrained knobs that are 0 at it and have no units."""

    origin: WavePacket
    real: bool
    diagonal: bool
    move_centroid: bool

    def knobs(self) -> Knobs:
        dof = self.origin.dof
        shape = (dof,) if self.diagonal else (dof, dof)
        knobs = {"squeeze": jnp.zeros(shape)}
        knobs |= {} if self.real else {"chirp": jnp.zeros(shape)}
        return knobs | ({"move": jnp.zeros(2 * dof)} if self.move_centroid else {})

    def packet(self, knobs: Knobs) -> WavePacket:
        def symmetric(knob: Array) -> Array:
            return jnp.diag(knob) if self.diagonal else (knob + knob.T) / 2

        origin = self.origin
        growth = _exponential(symmetric(knobs["squeeze"]) / 4)
        # The chirp's unit grows as the root of Re b. Fixed, it crawls; in step, it runs away.
        unit = jnp.linalg.cholesky(origin.b.real) @ growth
        root = unit @ growth
        chirp = 0 if self.real else unit @ symmetric(knobs["chirp"]) @ unit.T
        x = origin.centroid + (origin.factor @ knobs["move"] if self.move_centroid else 0)
        return WavePacket(
            x[: origin.dof],
            x[origin.dof :],
            root @ root.T + 1j * (origin.b.imag + chirp),
            origin.hbar,
        )


def _exponential(A: Matrix) -> Matrix:
    """A positive definite matrix close to exp(A). The exact one is far slower to compile."""
    small = A / 2**_SQUARINGS
    return jnp.linalg.matrix_power(jnp.eye(len(A)) + small + small @ small / 2, 2**_SQUARINGS)


def tune_shape(
    H: PhaseFunction,
    alpha: State,
    loss: Callable[[WavePacket], Scalar],
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 60,
    *,
    real: bool = False,
    diagonal: bool = False,
    move_centroid: bool = False,
    progress: bool | None = None,
) -> Tuning:
    """Minimise a loss over a packet's shape b. Every step is a valid pure state.

    The run is that of `minimize`. But a loss that is not finite raises an error, whose `tuning`
    holds the best packet so far.

    Args:
        H: the Hamiltonian, whose contours the result's plot shows.
        alpha: the pure Gaussian state to start from.
        loss: a function from a packet to one real number, such as those in `rd.losses`.
        optimizer: any of optax's. The default is Adam with a decaying rate, which suits a loss of
            any scale.
        steps: how many updates to make.
        real, diagonal: whether to keep b real, and whether to keep it diagonal.
        move_centroid: whether to vary p and q too.
        progress: whether to show it. By default long runs do, in a terminal or a notebook.

    Returns:
        A `Tuning`, which has the best `packet` and the `losses`.

    Example:
        >>> H, alpha = rd.models.quartic(), rd.WavePacket(p=30, q=4)
        >>> tuning = rd.tune_shape(H, alpha, rd.losses.curvature(H))
        >>> bool(tuning.losses[-1] < tuning.losses[0] / 10)
        True
    """
    import optax  # This import is late, to keep it out of every other user's start-up.

    alpha = as_packet("alpha", alpha)
    checks.require(callable(loss), "loss", "be a function of a packet", loss)
    captured_for(alpha, H)
    steps, b = checks.whole_number("steps", steps, 0), np.asarray(alpha.b)
    checks.require(not (real and b.imag.any()), "alpha", "have a real b for real=True", b)
    skew = diagonal and (b != np.diag(np.diagonal(b))).any()
    checks.require(not skew, "alpha", "have a diagonal b for diagonal=True", b)
    if optimizer is None:
        # The momentum is small, since a measured gap has shallow false minima beyond the true one.
        optimizer = optax.adam(
            optax.cosine_decay_schedule(0.2, max(steps, 1)), b1=0.5, b2=0.8, eps=1e-100
        )
    shapes = Shapes(alpha, real, diagonal, move_centroid)
    packet_at, loss = compiled()(shapes.packet), without_jit(loss)
    descent, minimum = descended(
        lambda knobs: loss(packet_at(knobs)), shapes.knobs(), optimizer, steps, progress
    )
    tuning = Tuning(packet_at(minimum.params), minimum.losses, alpha, H, tuple(summary(minimum)))
    if minimum.failure:
        raise NonFiniteLossError(
            minimum.failure, packet_at(descent.objective.params(descent.last)), tuning
        )
    return tuning


class NonFiniteLossError(FloatingPointError, ValueError):
    """Tuning had to stop. `tuning` holds the best packet and the history up to then."""

    def __init__(self, cause: str, packet: WavePacket, tuning: Tuning) -> None:
        super().__init__(
            f"{cause} There b = {show(packet.b)}. This error's `tuning` holds the best so far."
        )
        self.tuning = tuning
