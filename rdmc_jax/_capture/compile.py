"""Compiles the planning stages, which take longer to compile than to run, within memory limits."""

import contextlib
import dataclasses
import functools
import gc
import hashlib
import os
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar

import jax
import jaxlib
import numpy as np
from jax._src.core import eval_context
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from .._core import exact_products, is_double, platform_in_use, require_memory
from .host import as_host_array, suits_host, whole_in_numpy
from .known_values import inside_jit, is_traced

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# With no array this large among its arguments, a stage is not worth sizing up.
_LARGE, _SMALL = 2**12, 2**9
_ADVICE = (
    "Frames and stability matrices grow as D^2, and with the number of output times. Ask for fewer "
    "times; or, for an estimate, use method=rd.Full(), which needs no frame."
)
_WORKING_BYTES: weakref.WeakKeyDictionary[object, int] = weakref.WeakKeyDictionary()
_COMPILATIONS_BETWEEN_COUNTS, _FULL = 8, 0.7
# In these versions of jaxlib, FFTs that each spread over the cores wait for one another for ever.
_FFTS_DEADLOCK = ("0.11.1", "0.11.2")
_OPTIONS: dict[str, dict[str, bool | int]] = {
    # To time rival kernels doubles the wait, seldom gains much, and lets chance pick the last bits.
    "gpu": {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False},
    # XLA would use only half the width of AVX-512.
    "cpu": {"xla_cpu_prefer_vector_width": 512},
}
_LEVEL = "xla_backend_optimization_level"
_compilations = 0


def compiler_options(platform: str) -> dict[str, bool | int]:
    """What XLA is told for every program that an eager call compiles."""
    flags = os.environ.get("XLA_FLAGS", "")  # What the user has set stands.
    own = {name: value for name, value in _OPTIONS.get(platform, {}).items() if name not in flags}
    if platform == "cpu" and jaxlib.__version__ in _FFTS_DEADLOCK:
        own["xla_cpu_multi_thread_eigen"] = False
    return own


@functools.cache
def _options(platform: str, level: int = 1) -> dict[str, bool | int]:
    """Ask for less optimisation, and for jaxlib 0.10's older CPU emitters, which compile faster."""
    if platform != "cpu":
        return compiler_options(platform)
    light = compiler_options(platform)
    if _LEVEL not in os.environ.get("XLA_FLAGS", ""):  # A level that the user has set stands.
        light[_LEVEL] = level
    for options in (light | {"xla_cpu_use_fusion_emitters": False}, light):
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # Other versions lack some.
            jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
            return options
    return compiler_options(platform)


def compiled(
    *static: str, runs_seldom: bool = False
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Return a decorator like `jax.jit`, given the names of the static arguments.

    One that `runs_seldom` is not optimised for small arrays. That halves the time to compile it.
    """

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        nested = jax.jit(function, static_argnames=static)

        @functools.cache
        def outermost(platform: str, level: int) -> jax.stages.Wrapped:
            options = _options(platform, level)
            return jax.jit(function, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def call(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
            with exact_products():
                return run(*args, **keywords)

        def run(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
            # Compiler options are allowed only outside every other trace.
            if is_traced(args, keywords) or inside_jit():
                return nested(*args, **keywords)
            largest = max(map(np.size, jax.tree.leaves((args, keywords))), default=0)
            program = outermost(platform_in_use(), int(largest > _SMALL or not runs_seldom))
            with eval_context():  # Under grad, JAX would take its slow path even for known values.
                if largest >= _LARGE:
                    needed = working_bytes(program.lower(*args, **keywords).compile())
                    require_memory(needed, _ADVICE)
                return program(*args, **keywords)

        return call

    return decorate


def on_host_if_short(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Do as `compiled` does, unless NumPy can run the stage at once. Its arrays then come back."""
    otherwise = compiled()(function)

    @functools.lru_cache(maxsize=256)
    def prepared(tree: PyTreeDef, types: tuple, is_double: bool) -> Callable[..., _Result] | None:
        args, keywords = tree.unflatten(types)
        with exact_products():
            traced = jax.jit(function).trace(*args, **keywords)
        return host_function(traced) if suits_host(traced.jaxpr.jaxpr) else None

    @functools.wraps(function)
    def call(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        leaves, tree = jax.tree.flatten((args, keywords))
        if is_traced(leaves):
            return otherwise(*args, **keywords)
        with eval_context():
            run = prepared(tree, tuple(map(jax.typeof, leaves)), is_double())
            return run(leaves) if run else otherwise(*args, **keywords)

    return call


def host_function(traced: jax.stages.Traced) -> Callable[..., PyTree]:
    """A traced function for NumPy to run. It takes the arguments that are not static."""
    kinds = [each.dtype for each in traced.jaxpr.in_avals]  # type: ignore[attr-defined]
    with np.errstate(all="ignore"):
        flat, tree = whole_in_numpy(traced.jaxpr), traced.out_tree

    @np.errstate(all="ignore")
    def run(*arguments: PyTree) -> PyTree:
        return tree.unflatten(flat(*map(as_host_array, jax.tree.leaves(arguments), kinds)))

    return run


def compiled_once(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Do as `jax.jit` does, but reuse the code of any earlier function that computed the same.

    So a notebook's cell that optimises a new lambda compiles only the first time that it is run.
    """

    @functools.cache
    def prepared(tree: PyTreeDef, types: tuple) -> tuple[jax.stages.Compiled, PyTreeDef]:
        structures = []

        def flat(*leaves: Array) -> list[Array]:
            results, structure = jax.tree.flatten(function(*tree.unflatten(leaves)))
            structures.append(structure)
            return results

        inputs = (jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in types)
        lowered = jax.jit(flat, keep_unused=True).lower(*inputs)
        text = lowered.as_text()
        # The text shows neither a callback's code nor a constant that is passed as an argument.
        is_whole = "callback" not in text and not getattr(lowered._lowering, "const_args", None)
        own = _Lowered(hashlib.sha256(text.encode()).digest(), platform_in_use(), lowered)
        return (_executable if is_whole else _executable.__wrapped__)(own), structures[0]

    def call(*arguments: PyTree) -> _Result:
        leaves, tree = jax.tree.flatten(arguments)
        types = tuple((each.shape, each.dtype) for each in map(jax.typeof, leaves))
        program, structure = prepared(tree, types)
        return structure.unflatten(program(*leaves))

    return call


@dataclasses.dataclass(frozen=True)
class _Lowered:
    digest: bytes
    platform: str
    program: jax.stages.Lowered = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=8)
def _executable(lowered: _Lowered) -> jax.stages.Compiled:
    return lowered.program.compile(_options(lowered.platform))


def working_bytes(program: jax.stages.Compiled) -> int:
    """The bytes that one run allocates beyond its arguments, or 0 if the platform cannot say."""
    # Asking XLA takes as long as a small run does.
    executable = program._executable
    if executable not in _WORKING_BYTES:
        sizes = program.memory_analysis()
        _WORKING_BYTES[executable] = (
            0 if sizes is None else sizes.temp_size_in_bytes + sizes.output_size_in_bytes
        )
    return _WORKING_BYTES[executable]


def _note(event: str, duration_secs: float, **details: str | int) -> None:
    global _compilations
    _compilations += event.endswith("backend_compile_duration")


jax.monitoring.register_event_duration_secs_listener(_note)


def _share_in_use() -> float:
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    return 0.0


def make_room_to_compile() -> None:
    """Have JAX drop all that it has compiled, if the process is near Linux's limit on mappings.

    Each problem's compiled code takes about a thousand of the usual 65,530 memory mappings, and JAX
    keeps it for ever. At the limit XLA crashes the process.
    """
    global _compilations
    if _compilations >= _COMPILATIONS_BETWEEN_COUNTS:
        _compilations = 0
        if _share_in_use() > _FULL:
            jax.clear_caches()
            gc.collect()
