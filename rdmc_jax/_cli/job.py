"""Turns a validated job into a call of an estimator, with its states and its jump operators."""

import contextlib
import dataclasses
import functools
import inspect
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, Protocol, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

import rdmc_jax

from .. import _checks as checks
from .. import models, observables
from .._capture import at_time, capture, composed
from .._core import Description, Half, Numbers, PhaseFunction, Scalar
from .._estimators import accumulated
from .._kernel import Columns
from .._physics import (
    MOST_MODES,
    Draw,
    GaussianState,
    SpinBath,
    State,
    SystemArgument,
    WavePacket,
    coherent_state,
    custom_state,
    disordered,
    empirical_state,
    example_of,
    lindblad,
    number_state,
    product_state,
    require_state,
    sequence,
    spin_bath,
    spin_state,
    thermal_state,
    through_disorder,
)
from .._planning import Method
from .._results import Estimate, Sweep
from ..observables import mean_field
from .job_file import (
    METHODS,
    RATIOS,
    SAMPLERS,
    SPIN_KEYS,
    DisorderTable,
    EntryTable,
    HamiltonianTable,
    Job,
    JumpsTable,
    PacketTable,
    RunTable,
    SequenceTable,
    validate,
    validated,
)
from .job_text import JobError
from .job_values import names_functions, with_functions
from .users_code import require_accepted, users_function, with_parameters

MOST_OUTPUTS = 4_000_000

_MODELS = [name for name in models.__all__ if name != "from_amplitudes"]
_OBSERVABLES = sorted({*observables.__all__} - {"occupation_variances", "histogram", *RATIOS})
_PLAIN: dict[str, Callable[..., Array]] = {
    "p": lambda p, q: p,
    "q": lambda p, q: q,
    "conjugate_field": lambda p, q: observables.mean_field(p, q).conj(),
}
_OF_SPINS: dict[str, Callable[[Array], Array]] = {
    "s": lambda s: s,
    "collective_spin": observables.collective_spin,
    "collective_spin_moments": observables.collective_spin_moments,
}
_OF_A_GAS = ["density", "momentum_occupations", "psi"]
# The parameters of models that may be given as "file.py:name".
_FUNCTIONS = ("g", "potential", "dispersion", "local", "coupling", "source", "field")
# Each mode has the jump operator sqrt(rate) times this.
_SYMBOLS: dict[str, Callable[[Array], Array]] = {
    "loss": lambda z: z,
    "gain": lambda z: z.conj(),
    "dephasing": lambda z: z.real**2 + z.imag**2 - 0.5,
    "two_body_loss": lambda z: z**2,
    "three_body_loss": lambda z: z**3,
}
# The keywords of `spin_bath`, by a job's names for them.
_BATH = {"decay": "decay", "pump": "pump", "spin_dephasing": "dephasing"}


def prepare(job: Job, folder: Path) -> partial[Estimate]:
    """Build the call, all but `checkpoint` and `progress`. Files are relative to `folder`."""
    run, random = job.run, _disordered(job.disorder, folder)
    H, alpha, from_alpha = _system_and_state(job, random, folder)
    targets: list[State | PhaseFunction] = []
    if job.beta is not None:
        beta = state_from("beta", job.beta, alpha.hbar, H, folder, run.start)
        targets.append(_with_spins("beta", job.beta, beta))
    if run.observables or "observable" in random:
        f = _observables(run.observables, random, H, alpha, folder)
        captured = capture("f", example_of(f), alpha.space, may_be_timed=True)
        outputs = len(run.times) * Columns.of(captured.outputs).width
        rule = f"give at most {MOST_OUTPUTS:,} numbers over all times"
        checks.require(outputs <= MOST_OUTPUTS, "run.observables", rule, outputs)
        then = None if run.then is None else users_function(run.then, folder)
        targets.append(accumulated(f, then) if run.accumulated else f)
    if run.initial_observable:
        targets.append(_observable("initial_observable", run.initial_observable, H, alpha, folder))
    passed = {
        "start",
        "breaks",
        "ode_tol",
        "precision",
        "check",
        "target_stderr",
        "chunk_size",
        "checkpoint_seconds",
    }
    passed |= {"periods"} if run.periods else set()
    passed |= {"origin", "ordered", "point"} & run.model_fields_set
    passed |= {"samples"} & run.model_fields_set  # An empirical state has a default of its own.
    system = H if job.sequence is None else _sequence(job, H, from_alpha, alpha, folder)
    system = lindblad(system, random["jumps"]) if "jumps" in random else system
    return functools.partial(
        getattr(observables if run.quantity in RATIOS else rdmc_jax, run.quantity),
        _with_jumps(system, job.jumps, alpha, folder),
        alpha,
        *targets,
        run.times,
        method=_method(run, folder),
        sampler=SAMPLERS[run.sampler]() if run.sampler else None,
        key=run.seed,
        **run.model_dump(include=passed),
    )


def _disordered(table: DisorderTable | None, folder: Path) -> dict[str, Any]:
    """The parts of the job that its disorder gives, by their names."""
    if table is None:
        return {}
    build = users_function(table.function, folder)
    with _in_table("disorder"):
        found = disordered(
            with_parameters("disorder", build, table.parameters("disorder")), table.dims
        )
        parts = found if isinstance(found, tuple) else (found,)
        rule = f"name each of the {len(parts)} things that its function returns"
        checks.require(len(parts) == len(table.gives), "gives", rule, table.gives)
    return dict(zip(table.gives, parts, strict=True))


def _system_and_state(
    job: Job, random: dict[str, Any], folder: Path
) -> tuple[PhaseFunction, State, Description]:
    """Each may need the other. What the state tells a model is returned too."""
    table, alpha = job.alpha, random.get("alpha")
    if table is None:
        require_state("The alpha of [disorder]", example_of(alpha))
        from_alpha = {"sites": random["alpha"].dof, "hbar": random["alpha"].hbar}
    else:
        drawn = _drawn_state("alpha", table, 1.0, folder)
        from_alpha = {"sites": (drawn or table).dof, "hbar": table.hbar or 1.0}
        if table.psi is not None or table.particles is not None:
            del from_alpha["sites"]  # Neither tells a lattice its size.
    given = job.hamiltonian
    H = random["hamiltonian"] if given is None else _hamiltonian(given, from_alpha, folder)
    if table is not None:
        modes = drawn or state_from("alpha", table, 1.0, H, folder, job.run.start)
        alpha = _with_spins("alpha", table, modes)
    return H, cast(State, alpha), from_alpha


def prepare_sweep(sweep: Sweep, tables: Description, folder: Path) -> list[partial[Estimate]]:
    """Build the call for each value of the job's sweep."""

    def at(point: tuple[float, ...]) -> partial[Estimate]:
        own = {name: table for name, table in tables.items() if name != "sweep"}
        for name, number in zip(sweep.names, point, strict=True):
            table, key = name.split(".")
            if table not in tables:
                raise JobError(f"sweep.parameter names [{table}], which the job does not have.")
            own[table] = {**own[table], key: number}
        return prepare(validate(own), folder)

    calls = [*map(at, sweep.points)]
    forms = [_form_of(*call.args[1:]) for call in calls]
    for number, form in enumerate(forms):
        if form != forms[0]:
            raise JobError(
                "A sweep's results may differ in size, but must have the same names and as many "
                f"axes. Those at {sweep.label('', 0)} and at {sweep.label('', number)} do not."
            )
    return calls


def _form_of(alpha: State, *others: Any) -> object:
    functions = (getattr(f, "g", f) for f in map(example_of, others))
    each = (capture("f", f, alpha.space, may_be_timed=True) for f in functions if callable(f))
    return [jax.tree.map(lambda leaf: len(leaf.shape), f.outputs) for f in each]


def _with_jumps(
    H: SystemArgument, table: JumpsTable | None, alpha: State, folder: Path
) -> SystemArgument:
    return H if table is None else lindblad(H, jumps_from(table, alpha, folder))


def _sequence(
    job: Job, usual: PhaseFunction, from_alpha: Description, alpha: State, folder: Path
) -> SystemArgument:
    table = cast(SequenceTable, job.sequence)

    def built(number: int, entry: EntryTable) -> object:
        with _in_table(f"sequence.entries.{number}"):
            if entry.kick is not None:
                return users_function(entry.kick, folder)
            # A stage that names its own model or function takes nothing from the job's.
            is_own = entry.hamiltonian.keys() & {"model", "function"}
            shared = (
                {}
                if is_own or not job.hamiltonian
                else job.hamiltonian.model_dump(exclude_none=True)
            )
            H = usual
            if entry.hamiltonian:
                own = validated(HamiltonianTable, shared | entry.hamiltonian)
                H = _hamiltonian(own, from_alpha, folder)
            return _with_jumps(H, entry.jumps, alpha, folder), entry.duration

    return sequence([built(*each) for each in enumerate(table.entries)] * table.repeats)


def _hamiltonian(table: HamiltonianTable, from_alpha: Description, folder: Path) -> PhaseFunction:
    parameters = table.parameters("hamiltonian")
    if table.function is not None:
        return with_parameters("hamiltonian", users_function(table.function, folder), parameters)
    if table.model not in _MODELS:
        hint = checks.nearest(str(table.model), _MODELS)
        raise JobError(f"hamiltonian.model cannot be {table.model!r}.{hint}")
    model = getattr(models, table.model)
    accepted = inspect.signature(model).parameters
    functions = {
        key: with_functions(parameters.pop(key), partial(users_function, folder=folder))
        for key in _FUNCTIONS
        if key in accepted and names_functions(parameters.get(key))
    }
    require_accepted("hamiltonian", parameters, list(accepted.values()))
    implied = {key: value for key, value in from_alpha.items() if key in accepted}
    parameters = {**implied, **parameters, **functions}
    for key, parameter in accepted.items():
        if parameter.default is parameter.empty and key not in parameters:
            raise JobError(f"hamiltonian.{key} is missing.")
    checks.whole_number("hamiltonian.sites", parameters.get("sites", 1), 1, MOST_MODES)
    return model(**parameters)


def _observables(
    names: list[str], random: dict[str, Any], H: PhaseFunction, alpha: State, folder: Path
) -> PhaseFunction:
    functions = {name: f for name, f in random.items() if name == "observable"}
    for name in names:
        label = name.rpartition(":")[2].strip() if ":" in name else name.lower()
        if label in functions:
            raise JobError(f"run.observables names {label!r} twice.")
        functions[label] = _observable("observables", name, H, alpha, folder)
    return through_disorder(composed)(dict, functions)


def _observable(key: str, name: str, H: PhaseFunction, alpha: State, folder: Path) -> PhaseFunction:
    if ":" in name:
        return users_function(name, folder)
    of_modes = {
        each: getattr(observables, each) for each in _OBSERVABLES if each not in _OF_SPINS
    } | _PLAIN
    of_modes |= {each: getattr(H, each) for each in _OF_A_GAS if isinstance(H, Gas)}
    known = _suited(of_modes, _OF_SPINS, alpha)
    if (label := name.lower()) not in known:
        raise JobError(f"run.{key} cannot be {name!r}.{checks.nearest(name, known)}")
    return known[label]


def _suited(
    of_modes: dict[str, PhaseFunction], of_spins: dict[str, PhaseFunction], alpha: State
) -> dict[str, PhaseFunction]:
    return (of_modes if alpha.space.modes else {}) | (of_spins if alpha.space.spins else {})


def _method(run: RunTable, folder: Path) -> Method:
    """Build the method from those of the table's options that it has a parameter for."""
    options = run.model_dump(include={"integrate_constants", "frame", "sampled_dims", "share"})
    options |= run.model_dump(include={"size", "groups"}, exclude_none=True)
    options["constants"] = [users_function(name, folder) for name in run.constants]
    kind = METHODS[run.method]
    fields = {field.name for field in dataclasses.fields(kind)}
    return kind(**{name: value for name, value in options.items() if name in fields})


@runtime_checkable
class Condenses(Protocol):
    hbar: Scalar
    ground_state: Callable[..., Array]
    bogoliubov_state: Callable[..., State]


@runtime_checkable
class Gas(Protocol):
    def coherent_state(self, psi: Numbers | Callable[..., Numbers]) -> WavePacket: ...


def _with_spins(name: str, table: PacketTable, modes: State | None) -> State:
    if (directions := table.directions) is None:
        return cast(State, modes)
    with _in_table(name):
        rows = np.atleast_2d(directions)
        if table.spins is not None:
            rule = "be a multiple of the number of directions, which are repeated"
            checks.require(table.spins % max(len(rows), 1) == 0, "spins", rule, table.spins)
            rows = np.resize(rows, (table.spins, *rows.shape[1:])) if rows.size else rows
        spins = spin_state(rows, table.spin)
        return spins if modes is None else product_state(modes, spins)


def state_from(
    name: str, table: PacketTable, default_hbar: ArrayLike, H: PhaseFunction, folder: Path, t: float
) -> State | None:
    """Build the state of the table's modes, if it has any."""
    if not table.has_modes:
        return None
    if drawn := _drawn_state(name, table, default_hbar, folder):
        return drawn
    given = table.model_fields_set - SPIN_KEYS
    fields = {"hbar": default_hbar} | {key: getattr(table, key) for key in given}
    with _in_table(name):
        if "psi" in fields or "particles" in fields:
            return _condensate(table, H, folder, t)
        if "number_state" in fields:
            return number_state(fields["number_state"], fields["hbar"])
        if "temperature" in fields:
            return thermal_state(at_time(H, t) if t else H, **fields)
        if "p" in fields:
            return (GaussianState if "covariance" in fields else WavePacket)(**fields)
        return coherent_state(**fields)


def _drawn_state(name: str, table: PacketTable, hbar: ArrayLike, folder: Path) -> State | None:
    """Build a state that comes from a file of the user's, and that needs no H."""
    with _in_table(name):
        if table.draw is not None and table.dims is not None:
            draw = cast(Draw, users_function(table.draw, folder))
            return custom_state(draw, table.dims, table.hbar or hbar)
        if table.starts is not None:
            return empirical_state(*_starts_in(folder / table.starts), table.hbar or hbar)
    return None


def _starts_in(path: Path) -> tuple[np.ndarray, np.ndarray]:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:  # It refuses pickles.
            return arrays["p"], arrays["q"]
    except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"starts must name a file that np.savez(file, p=p, q=q) wrote, but {path} gave "
            f"{type(error).__name__}: {error}"
        ) from error


@contextlib.contextmanager
def _in_table(name: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise JobError(f"In [{name}]: {error}") from error


def _condensate(table: PacketTable, H: PhaseFunction, folder: Path, t: float) -> State:
    """Build a coherent condensate, or with a temperature its Bogoliubov state, at the time t."""
    if not isinstance(H, Condenses):
        key = "psi" if table.particles is None else "particles"
        raise ValueError(f'{key} needs a gas or a lattice, such as model = "bose_gas".')
    rule = f"be the model's, {float(H.hbar):g}"
    checks.require(table.hbar in (None, float(H.hbar)), "hbar", rule, table.hbar)
    when = {"t": t} if isinstance(H, Gas) else {}
    if table.particles is None:
        psi: Any = with_functions(table.psi, partial(users_function, folder=folder))
    else:
        psi = H.ground_state(table.particles, **when)
    if table.temperature is not None:
        return H.bogoliubov_state(psi, table.temperature, **when)
    return H.coherent_state(psi) if isinstance(H, Gas) else coherent_state(psi, hbar=H.hbar)


def jumps_from(table: JumpsTable, alpha: State, folder: Path) -> list[PhaseFunction | SpinBath]:
    given, space = table.parameters("jumps"), alpha.space
    if table.function is not None:
        return [with_parameters("jumps", users_function(table.function, folder), given)]
    of_spins = {"collective_decay": lambda s: jnp.sum(s[:, 0] - 1j * s[:, 1])}
    symbols = _suited({key: partial(_of_field, f) for key, f in _SYMBOLS.items()}, of_spins, alpha)
    bath = (_BATH | ({} if space.modes else {"dephasing": "dephasing"})) if space.spins else {}
    for key in given.keys() - {*symbols, *bath}:
        hint = checks.nearest(key, [*symbols, *bath, "function"])
        raise JobError(f"jumps has the unknown key {key!r}.{hint}")
    jumps: list[PhaseFunction | SpinBath] = [
        composed(
            partial(jnp.multiply, _roots(key, given[key], 1 if key in of_spins else space.modes)),
            symbol,
        )
        for key, symbol in symbols.items()
        if key in given
    ]
    with _in_table("jumps"):
        return jumps + [
            spin_bath(**{name: given[key]}) for key, name in bath.items() if key in given
        ]


def _roots(key: str, value: object, dof: int) -> np.ndarray:
    rates = np.ravel(checks.finite_array(f"jumps.{key}", value))
    rule = f"be one rate{f' or one for each of the {dof} modes' * (dof > 1)}, and not negative"
    checks.require(len(rates) in (1, dof) and (rates >= 0).all(), f"jumps.{key}", rule, value)
    return np.sqrt(rates)


def _of_field(symbol: Callable[[Array], Array], p: Half, q: Half) -> Array:
    return symbol(mean_field(p, q))
