"""Gradients put to work: tuning a packet's shape, and a gradient's own standard error."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from . import _checks as checks
from ._core import GradientNoiseWarning, PhaseFunction, Progress, Scalar, warn
from ._methods import captured_for
from ._running import as_key
from ._states import WavePacket
from ._tracing import compiled, is_traced, show

if TYPE_CHECKING:
    import optax
    from matplotlib.axes import Axes


Knobs = dict[str, Array]


class Tuning(eqx.Module):
    """The best `packet` met, and the `losses` of the initial packet and after each step."""

    packet: WavePacket
    losses: Float[Array, " steps"]
    initial: WavePacket
    H: PhaseFunction = eqx.field(repr=False)

    def plot(self, ax: "Axes | None" = None, index: int = 0) -> "Axes":
        """The ellipses before and after, over the energy contours of degree of freedom `index`."""
        from .plots import ellipses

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
        growth = expm(symmetric(knobs["squeeze"]) / 4)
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


def tune_shape(
    H: PhaseFunction,
    alpha: WavePacket,
    loss: Callable[[WavePacket], Scalar],
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 60,
    *,
    real: bool = False,
    diagonal: bool = False,
    move_centroid: bool = False,
    progress: bool | None = None,
) -> Tuning:
    """Minimise `loss(packet)` over b, starting from `alpha`. Every step is a valid pure state.

    The default optimiser is Adam with a decaying rate, whatever the scale of the loss.
    `real` and `diagonal` restrict b, and `move_centroid` frees p and q too.
    """
    import optax  # This import is late, to keep it out of every other user's start-up.

    checks.require_type("alpha", alpha, WavePacket, "a WavePacket")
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
    checks.require_type("optimizer", optimizer, optax.GradientTransformation, "an optax optimiser")
    rule, shapes = (
        optax.with_extra_args_support(optimizer),
        Shapes(alpha, real, diagonal, move_centroid),
    )

    packet_at = compiled()(shapes.packet)

    def loss_and_packet(knobs: Knobs) -> tuple[Scalar, WavePacket]:
        value = jnp.asarray(loss(packet := packet_at(knobs)))
        fits = value.shape == () and value.dtype.kind == "f"
        checks.require(fits, "loss", "return one real scalar", f"{value.dtype}{list(value.shape)}")
        return value, packet

    def objective(knobs: Knobs) -> Scalar:
        return loss_and_packet(knobs)[0]

    @jax.jit
    def update(knobs: Knobs, state: PyTree, value: Scalar, slope: Knobs) -> tuple[Knobs, PyTree]:
        # The extra arguments serve line searches, such as that of optax.lbfgs.
        move, state = rule.update(slope, state, knobs, value=value, grad=slope, value_fn=objective)
        return optax.apply_updates(knobs, move), state

    knobs, best = shapes.knobs(), alpha
    losses: list[float] = []
    # Weak types would change after the first step, and compile it again.
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), rule.init(knobs))
    with Progress(progress, max(steps, 1), "steps") as bar:
        for number in range(steps + 1):
            # The estimators compile their own parts, and are leaner outside jit.
            (value, packet), slope = jax.value_and_grad(loss_and_packet, has_aux=True)(knobs)
            knobs, state = update(knobs, state, value, slope)
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((value, slope))):
                raise NonFiniteLossError(
                    number, value, packet, Tuning(best, jnp.array(losses), alpha, H)
                )
            if float(value) < min(losses, default=np.inf):
                best = packet
            losses.append(float(value))
            bar.reach(number, f"loss {float(value):.4g}")
    return Tuning(best, jnp.array(losses), alpha, H)


class NonFiniteLossError(FloatingPointError, ValueError):
    """Tuning had to stop. `tuning` holds the best packet and the history up to then."""

    def __init__(self, step: int, value: Scalar, packet: WavePacket, tuning: Tuning) -> None:
        what = "gradient" if np.isfinite(value) else "value"
        super().__init__(
            f"loss must be finite, but its {what} was not at step {step} (loss = {float(value):g}, "
            f"b = {show(packet.b)}). This error's `tuning` holds the best packet "
            "so far. Lower the learning rate, or keep the packet where the loss is defined."
        )
        self.tuning = tuning


class Gradient(NamedTuple):
    """Means over independent keys, with their standard errors."""

    value: Scalar
    value_stderr: Scalar
    grad: PyTree[Array]
    stderr: PyTree[Array]


def gradient(
    loss: Callable[[Any, PRNGKeyArray], Scalar],
    x: Any,
    *,
    key: PRNGKeyArray | int | None = None,
    repeats: int = 16,
) -> Gradient:
    """The gradient of `loss(x, key)` in the pytree `x`, averaged over `repeats` keys.

    It follows the convention of `jax.grad` for complex leaves. It issues `GradientNoiseWarning`
    when the mean cannot be told from 0, which is what chaos does to a path gradient.
    """
    repeats = checks.whole_number("repeats", repeats, 2)
    evaluate = jax.jit(jax.value_and_grad(loss))
    results = [evaluate(x, each) for each in jax.random.split(as_key(key), repeats)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)
    value, grad = jax.tree.map(lambda leaf: leaf.mean(0), stacked)
    value_stderr, stderr = jax.tree.map(lambda leaf: leaf.std(0, ddof=1) / repeats**0.5, stacked)
    if not is_traced(grad):
        _warn_if_noise(grad, stderr)
    return Gradient(value, value_stderr, grad, stderr)


def _warn_if_noise(grad: PyTree[Array], stderr: PyTree[Array]) -> None:
    means, errors = (
        np.concatenate([np.ravel(a) for a in jax.tree.leaves(t)]) for t in (grad, stderr)
    )
    noisy = errors != 0
    # Each component is measured by its own error, since they may have unlike dimensions.
    if noisy.any() and not np.mean(np.abs(means[noisy] / errors[noisy]) ** 2) > 9:
        warn(
            f"The gradient is noise: its size is {np.linalg.norm(means):.2g} and its error "
            f"{np.linalg.norm(errors):.2g}. Path derivatives grow like exp(lambda t) in chaos. For "
            "the packet's parameters pass gradient='score'; else shorten ts or add samples.",
            GradientNoiseWarning,
        )
