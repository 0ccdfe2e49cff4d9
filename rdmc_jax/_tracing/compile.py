"""jit for the planning stages, where compiling takes longer than running."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .values import is_traced


@functools.cache
def _options() -> dict[str, Any]:
    """jaxlib 0.10 compiles twice as fast with its older CPU emitters, into slower code."""
    options = {"xla_cpu_use_fusion_emitters": False}
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:  # Later versions lack them.
        return {}
    return options


class Compiled:
    """A jitted function. Compiler options are allowed only outside every other trace."""

    def __init__(self, function: Callable[..., Any], static: tuple[str, ...]) -> None:
        self.function, self.static = function, static
        self.nested = jax.jit(function, static_argnames=static)

    @functools.cached_property
    def outermost(self) -> Any:
        return jax.jit(self.function, static_argnames=self.static, compiler_options=_options())

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        # Inside jit even a constant becomes a tracer.
        inside = is_traced(jax.device_put(np.zeros(0)), args, keywords)
        return (self.nested if inside else self.outermost)(*args, **keywords)


def compiled(*static: str) -> Callable[[Callable[..., Any]], Compiled]:
    """A decorator, given the names of the static arguments."""
    return lambda function: Compiled(function, static)
