"""A gradient with its own standard error."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .. import _checks as checks
from .._capture import is_traced
from .._core import GradientNoiseWarning, Scalar, warn
from .._running import as_key


class Gradient(NamedTuple):
    """The outcome of `gradient`, as means over independent keys.

    Attributes:
        value: the mean of the loss.
        value_stderr: its standard error.
        grad: the mean of the gradient, in the form of x.
        stderr: its standard error, in the same form.
    """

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
    """Estimate a gradient together with its standard error, by repeating it on independent keys.

    It follows the convention of `jax.grad` for complex leaves. It warns with a
    `GradientNoiseWarning` when the mean cannot be told from 0, which is what chaos does to a path
    gradient.

    Args:
        loss: a function `loss(x, key)` that returns one real number.
        x: the pytree to differentiate in.
        key: a JAX key or an integer seed, from which the other keys are made.
        repeats: how many keys to average over.

    Returns:
        A `Gradient`, whose `grad` and `stderr` have the form of x.

    Example:
        >>> slope = rd.gradient(lambda x, key: x * (3 + 0.01 * jax.random.normal(key)), 1.0)
        >>> print(f"{slope.grad:.1f}")
        3.0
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
