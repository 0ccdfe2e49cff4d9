"""jit for the planning stages, where compiling takes longer than running."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from .known_values import is_traced

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@functools.cache
def _options() -> dict[str, bool]:
    """jaxlib 0.10 compiles twice as fast with its older CPU emitters, into slower code."""
    options = {"xla_cpu_use_fusion_emitters": False}
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:  # Later versions lack them.
        return {}
    return options


def compiled(
    *static: str,
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """A decorator, given the names of the static arguments."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        nested = jax.jit(function, static_argnames=static)

        @functools.cache
        def outermost() -> Callable[..., _Result]:
            return jax.jit(function, static_argnames=static, compiler_options=_options())

        @functools.wraps(function)
        def call(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
            # Compiler options are allowed only outside every other trace. Inside jit even a
            # constant becomes a tracer.
            inside = is_traced(jax.device_put(np.zeros(0)), args, keywords)
            return (nested if inside else outermost())(*args, **keywords)

        return call

    return decorate
