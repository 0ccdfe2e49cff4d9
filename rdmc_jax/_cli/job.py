"""Turns a validated job into a call of an estimator."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path

from jaxtyping import ArrayLike

import rdmc_jax

from .. import _checks as checks
from .. import models, observables
from .._core import PhaseFunction
from .._methods import Method
from .._results import Estimate
from .._sampling import Columns
from .._states import Gaussian, GaussianState, WavePacket, coherent_state
from .._tracing import capture
from .job_file import METHODS, MOST_DOF, SAMPLERS, HamiltonianTable, Job, PacketTable, RunTable
from .job_text import JobError
from .parameters import require_accepted
from .users_code import users_function

MOST_OUTPUTS = 4_000_000

_MODELS = [name for name in models.__all__ if name != "from_amplitudes"]
_OBSERVABLES = [name for name in observables.__all__ if name != "occupation_variances"]


def prepare(job: Job, folder: Path) -> Callable[..., Estimate]:
    """The call, still to be given `checkpoint` and `progress`. Files are relative to `folder`."""
    run, alpha = job.run, _packet("alpha", job.alpha, 1.0)
    H = _hamiltonian(job.hamiltonian, alpha, folder)
    targets: list[Gaussian | PhaseFunction] = []
    if job.beta is not None:
        targets.append(_packet("beta", job.beta, alpha.hbar))
    if run.observables:
        targets.append(f := _observable(run.observables, alpha, folder))
        outputs = len(run.times) * Columns.of(capture("f", f, alpha.dof).outputs).width
        rule = f"give at most {MOST_OUTPUTS:,} numbers over all times"
        checks.require(outputs <= MOST_OUTPUTS, "run.observables", rule, outputs)
    passed = {"samples", "ode_tol", "check", "target_stderr", "chunk_size", "checkpoint_seconds"}
    passed |= {"periods"} if run.periods else set()
    return functools.partial(
        getattr(rdmc_jax, run.quantity),
        H,
        alpha,
        *targets,
        run.times,
        method=_method(run, folder),
        sampler=SAMPLERS[run.sampler]() if run.sampler else None,
        key=run.seed,
        **run.model_dump(include=passed),
    )


def _packet(name: str, table: PacketTable, default_hbar: ArrayLike) -> Gaussian:
    fields = {key: getattr(table, key) for key in table.model_fields_set}
    kind: Callable[..., Gaussian] = coherent_state
    if "p" in fields:
        kind = GaussianState if "covariance" in fields else WavePacket
    try:
        return kind(**{"hbar": default_hbar, **fields})
    except (TypeError, ValueError) as error:
        raise JobError(f"In [{name}]: {error}") from error


def _hamiltonian(table: HamiltonianTable, alpha: Gaussian, folder: Path) -> PhaseFunction:
    parameters = table.parameters()
    if table.function is not None:
        function = users_function(table.function, folder)
        if not parameters:
            return function
        require_accepted(parameters, list(inspect.signature(function).parameters.values())[2:])
        return functools.partial(function, **parameters)
    if table.model not in _MODELS:
        hint = checks.nearest(str(table.model), _MODELS)
        raise JobError(f"hamiltonian.model cannot be {table.model!r}.{hint}")
    model = getattr(models, table.model)
    require_accepted(parameters, list(inspect.signature(model).parameters.values()))
    if model is models.bose_hubbard:
        parameters = {"sites": alpha.dof, "hbar": alpha.hbar, **parameters}
        checks.whole_number("hamiltonian.sites", parameters["sites"], 1, MOST_DOF)
    return model(**parameters)


def _observable(names: list[str], alpha: Gaussian, folder: Path) -> PhaseFunction:
    functions: dict[str, PhaseFunction] = {}
    for name in names:
        label = name.rpartition(":")[2].strip() if ":" in name else name.lower()
        if label in functions:
            raise JobError(f"run.observables names {label!r} twice.")
        if ":" in name:
            functions[label] = users_function(name, folder)
        elif label in _OBSERVABLES:
            functions[label] = functools.partial(getattr(observables, label), hbar=alpha.hbar)
        else:
            raise JobError(
                f"run.observables cannot be {name!r}.{checks.nearest(name, _OBSERVABLES)}"
            )
    return lambda p, q: {label: function(p, q) for label, function in functions.items()}


def _method(run: RunTable, folder: Path) -> Method:
    """Each method takes those of the table's options that it has a parameter for."""
    options = run.model_dump(include={"integrate_constants", "frame", "sampled_dims"})
    options["constants"] = [users_function(name, folder) for name in run.constants]
    kind = METHODS[run.method]
    fields = {field.name for field in dataclasses.fields(kind)}
    return kind(**{name: value for name, value in options.items() if name in fields})
