"""Puts the small work of planning on the CPU, where a GPU would spend its time on launches."""

import contextlib

import jax
from jaxtyping import PyTree

from .._core import devices_in_use, platform_in_use
from .known_values import inside_jit, is_traced


def on_cpu_if(is_small: bool, *inputs: PyTree) -> contextlib.AbstractContextManager[object]:
    """Compute on the CPU within this context. A trace or a run of many processes stays in place.

    What is computed there is not committed to the CPU, so it follows any later work to the GPU.
    """
    if platform_in_use() != "cpu" and is_small and jax.process_count() == 1:
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
            if not (is_traced(inputs) or inside_jit()):
                return jax.default_device(jax.devices("cpu")[0])
    return contextlib.nullcontext()


def to_device_in_use(tree: PyTree) -> PyTree:
    """Move the arrays that lie on another device, which would else be sent at every call."""
    device = devices_in_use()[0]

    def moved(leaf: PyTree) -> PyTree:
        is_elsewhere = isinstance(leaf, jax.Array) and leaf.devices() != {device}
        return jax.device_put(leaf, device) if is_elsewhere else leaf

    return jax.tree.map(moved, tree)
