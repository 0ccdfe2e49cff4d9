"""jit for the planning stages, where compiling takes longer than running."""

import contextlib
import functools
import weakref
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from .._core import exact_products, platform_in_use, require_memory
from .known_values import inside_jit, is_traced

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# With no array this large among its arguments, a stage is not worth sizing up.
_LARGE = 2**12
_ADVICE = (
    "Frames and stability matrices grow as D^2, and with the number of output times. Ask for fewer "
    "times; or, for an estimate, use method=rd.Full(), which needs no frame."
)
_WORKING_BYTES: weakref.WeakKeyDictionary[object, int] = weakref.WeakKeyDictionary()


@functools.cache
def _options(platform: str) -> dict[str, bool | int]:
    """Less optimisation; and jaxlib 0.10's older CPU emitters, which compile twice as fast."""
    if platform != "cpu":
        return {}
    light: dict[str, bool | int] = {"xla_backend_optimization_level": 1}
    for options in (light | {"xla_cpu_use_fusion_emitters": False}, light):
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # Other versions lack some.
            jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
            return options
    return {}


def compiled(
    *static: str,
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """A decorator, given the names of the static arguments."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        nested = jax.jit(function, static_argnames=static)

        @functools.cache
        def outermost(platform: str) -> jax.stages.Wrapped:
            return jax.jit(function, static_argnames=static, compiler_options=_options(platform))

        @functools.wraps(function)
        def call(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
            with exact_products():
                return run(*args, **keywords)

        def run(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
            # Compiler options are allowed only outside every other trace.
            if is_traced(args, keywords) or inside_jit():
                return nested(*args, **keywords)
            program = outermost(platform_in_use())
            if any(np.size(leaf) >= _LARGE for leaf in jax.tree.leaves((args, keywords))):
                needed = working_bytes(program.lower(*args, **keywords).compile())
                require_memory(needed, _ADVICE)
            return program(*args, **keywords)

        return call

    return decorate


def working_bytes(program: jax.stages.Compiled) -> int:
    """What one run allocates, beyond its arguments; 0 if the platform does not say."""
    # Asking takes as long as a small run does.
    executable = program._executable
    if executable not in _WORKING_BYTES:
        sizes = program.memory_analysis()
        _WORKING_BYTES[executable] = (
            0 if sizes is None else sizes.temp_size_in_bytes + sizes.output_size_in_bytes
        )
    return _WORKING_BYTES[executable]
