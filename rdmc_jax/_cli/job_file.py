"""What a job file may hold. Nothing in it is evaluated."""

import itertools
import math
import re
from collections.abc import Callable, Iterable
from typing import Annotated, Any, TypeVar

import numpy as np
import pydantic
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator
from pydantic_core import ErrorDetails

import rdmc_jax

from .. import _checks as checks
from .._capture import show
from .._core import Description
from .._kernel import Sampler
from .._physics import MOST_MODES, MOST_NORMALS, MOST_SPINS
from .._planning import Method
from .._results import Sweep
from .._running import DEFAULT_SAMPLES, MOST_SAMPLES
from .job_text import JobError
from .job_values import complex_in, names_functions, numbers_in, numbers_or_functions

MOST_TIMES = 100_000
MOST_BREAKS = 10_000
MOST_SWEEP_VALUES, MOST_SWEPT = 1000, 5
MOST_ENTRIES = 100_000

_OF_TWO_TIMES = ("correlation", "otoc")
_OF_OBSERVABLES = ("expectation", *_OF_TWO_TIMES)
_OF_ONE_PACKET = ("return_probability", "autocorrelation")
_OF_TWO_PACKETS = ("transport", "amplitude")
# These are estimators of `rd.observables`, and are worked out from the means that a run keeps.
RATIOS = ("g1", "g2", "condensate_fraction", "spin_squeezing")
_DISORDERED = ("hamiltonian", "jumps", "alpha", "observable")
SPIN_KEYS = {"directions", "spins", "spin"}

_Kind = TypeVar("_Kind")
_Model = TypeVar("_Model", bound=BaseModel)


def _exported(base: Callable[..., _Kind]) -> dict[str, type[_Kind]]:
    """The public subclasses of `base`, by the names that a job gives them."""
    public = {name.lower(): getattr(rdmc_jax, name) for name in rdmc_jax.__all__}
    return {name: kind for name, kind in public.items() if base in getattr(kind, "__mro__", ())}


METHODS, SAMPLERS = _exported(Method), _exported(Sampler)


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _word(value: object) -> object:
    """`Return probability` and `return-probability` both mean return_probability."""
    return re.sub(r"[\s-]+", "_", value.strip().lower()) if isinstance(value, str) else value


def _one_of(choices: Iterable[str]) -> BeforeValidator:
    def chosen(value: object) -> object:
        if (word := _word(value)) not in list(choices):
            raise ValueError(f"cannot be {word!r}.{checks.nearest(str(word), choices)}")
        return word

    return BeforeValidator(chosen)


def _zero_modes(value: object) -> object:
    return value if type(value) is int else _one_of(["refuse", "freeze"]).func(value)  # type: ignore[call-arg]


def _listed(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


_Real = Annotated[float, BeforeValidator(_not_boolean), Field(allow_inf_nan=False)]
_Positive = Annotated[_Real, Field(gt=0)]
_Whole = Annotated[int, BeforeValidator(_not_boolean)]
_Array = Annotated[Any, BeforeValidator(numbers_in)]
_Names = Annotated[list[str], BeforeValidator(_listed)]
_Word = BeforeValidator(_word)


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", str_strip_whitespace=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: object) -> object:
        if isinstance(table, dict) and cls.model_config["extra"] == "forbid":
            for key in table.keys() - cls.model_fields.keys():
                raise ValueError(
                    f"has the unknown key {key!r}.{checks.nearest(key, cls.model_fields)}"
                )
        return table


class _WithParameters(_Table):
    model_config = ConfigDict(extra="allow")
    function: str | None = None

    def parameters(self, table: str) -> Description:
        found = {}
        for key, value in (self.model_extra or {}).items():
            try:
                if names_functions(value):
                    found[key] = value
                    continue
                numeric = isinstance(value, list | dict) or (
                    isinstance(value, str)
                    and re.search(r"\d", value)
                    and complex_in(value) != value
                )
                found[key] = numbers_in(value) if numeric else value
            except ValueError as error:
                raise JobError(f"{table}.{key} {error}.") from error
        return found


class HamiltonianTable(_WithParameters):
    """The [hamiltonian] table. Any other key is a parameter of the model or of the function."""

    model: Annotated[str, _Word] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> "HamiltonianTable":
        if (self.model is None) == (self.function is None):
            hints = [checks.nearest(key, ["model", "function"]) for key in self.model_extra or {}]
            hint = next((hint for hint in hints if "mean" in hint and self.model is None), "")
            raise ValueError(f"must have exactly one of `model` and `function`.{hint}")
        return self


class JumpsTable(_WithParameters):
    """The [jumps] table. Any other key is a rate, or a keyword of the function."""

    @model_validator(mode="after")
    def _not_empty(self) -> "JumpsTable":
        if not (self.function or self.model_extra):
            raise ValueError("must have rates, such as `loss`, or a `function`.")
        return self


class DisorderTable(_WithParameters):
    """The [disorder] table. Any other key is a keyword of the function."""

    function: str
    dims: Annotated[_Whole, Field(ge=1, le=MOST_NORMALS)]
    gives: Annotated[
        list[Annotated[str, _one_of(_DISORDERED)]], BeforeValidator(_listed), Field(min_length=1)
    ] = ["hamiltonian"]


class PacketTable(_Table):
    p: _Array = None
    q: _Array = None
    b: _Array = None
    covariance: _Array = None
    z: _Array = None
    occupations: _Array = None
    phases: _Array = None
    number_state: _Array = None
    temperature: Annotated[_Real, Field(ge=0)] | None = None
    zero_modes: Annotated[Any, BeforeValidator(_zero_modes)] = None
    psi: Annotated[Any, BeforeValidator(numbers_or_functions)] = None
    particles: _Array = None
    draw: str | None = None
    dims: Annotated[_Whole, Field(ge=1)] | None = None
    starts: str | None = None
    hbar: _Positive | None = None
    directions: _Array = None
    spins: Annotated[_Whole, Field(ge=1, le=MOST_SPINS)] | None = None
    spin: _Array = 0.5

    @property
    def has_modes(self) -> bool:
        return bool(self.model_fields_set - SPIN_KEYS)

    @property
    def dof(self) -> int:
        """The number of degrees of freedom, or 1 where only a model or a file can tell it."""
        return max(map(np.size, (self.p, self.z, self.occupations, self.number_state)))

    @model_validator(mode="after")
    def _one_form(self) -> "PacketTable":
        if self.model_fields_set & SPIN_KEYS and self.directions is None:
            raise ValueError("must give `directions` for its spins.")
        if self.directions is not None and not self.has_modes:
            return self
        given = self.model_fields_set - {"hbar", *SPIN_KEYS}
        forms = ["p q", "p q b", "p q covariance", "z", "occupations", "occupations phases"]
        forms += [
            "p q temperature",
            "p q temperature zero_modes",
            "number_state",
            "psi",
            "psi temperature",
            "particles",
            "particles temperature",
            "draw dims",
            "starts",
        ]
        if given not in [set(form.split()) for form in forms]:
            raise ValueError(
                "must give p and q (with b, covariance, or temperature and zero_modes), or z, or "
                "occupations (with phases), or number_state, or a condensate's psi or particles "
                "(with temperature), or draw and dims, or starts, or directions, but gives "
                f"{', '.join(sorted(given)) or 'none of them'}."
            )
        if self.dof > MOST_MODES:
            raise ValueError(f"is past the limit of {MOST_MODES:,} degrees of freedom.")
        return self


class RangeTable(_Table):
    start: _Real = 0.0
    stop: _Real
    count: Annotated[_Whole, Field(ge=2, le=MOST_TIMES)] | None = None
    step: _Real | None = None

    def points(self) -> list[object]:
        if (self.count is None) == (self.step is None):
            raise ValueError(
                "must have one of count and step, as in {start = 0, stop = 6, count = 601}."
            )
        count = self.count
        if count is None:
            steps = (self.stop - self.start) / self.step if self.step else 0
            if not 0.5 < steps < MOST_TIMES or abs(steps - round(steps)) > 1e-6:
                raise ValueError(
                    "must have a step that goes from start to stop in a whole number of steps, "
                    f"under {MOST_TIMES:,}, but it takes {steps:.9g}. Or give a count."
                )
            count = round(steps) + 1
        return [*np.linspace(self.start, self.stop, count).tolist()]


def _expanded(value: object) -> list[object]:
    if not isinstance(value, dict):
        return _listed(value)
    return RangeTable.model_validate(value).points()


def _periods(value: object) -> list[object]:
    """TOML has no None."""
    return [None if _word(item) == "none" else item for item in _listed(value)]


def _point(value: object) -> object:
    return _word(value) if isinstance(value, str) else _listed(value)


class RunTable(_Table):
    quantity: Annotated[
        str, _one_of([*_OF_OBSERVABLES, *_OF_ONE_PACKET, *_OF_TWO_PACKETS, *RATIOS])
    ]
    times: Annotated[
        list[_Real], BeforeValidator(_expanded), Field(min_length=1, max_length=MOST_TIMES)
    ]
    start: _Real = 0.0
    origin: _Real | None = None
    ordered: bool | None = None
    point: Annotated[list[_Whole] | str | None, BeforeValidator(_point)] = None
    breaks: Annotated[list[_Real], BeforeValidator(_expanded), Field(max_length=MOST_BREAKS)] = []
    observables: _Names = []
    initial_observable: str | None = None
    accumulated: bool = False
    then: str | None = None
    periods: Annotated[list[_Positive | None] | None, BeforeValidator(_periods)] = None
    method: Annotated[str, _one_of(METHODS)] = "auto"
    constants: _Names = []
    integrate_constants: bool = False
    frame: Annotated[str, _one_of(["numeric", "paper"])] = "numeric"
    sampled_dims: Annotated[_Whole, Field(ge=0)] | None = None
    share: Annotated[_Real, Field(ge=0, le=1)] | None = None
    size: _Whole | None = None
    groups: list[list[_Whole]] | None = None
    sampler: Annotated[str | None, _one_of(SAMPLERS)] = None
    samples: Annotated[_Whole, Field(ge=1, le=MOST_SAMPLES)] = DEFAULT_SAMPLES
    seed: Annotated[_Whole, Field(ge=0, lt=2**63)] = 0
    ode_tol: _Positive | None = None
    precision: Annotated[str, _one_of(["double", "single"])] = "double"
    check: bool = True
    target_stderr: _Positive | None = None
    chunk_size: Annotated[_Whole, Field(ge=1, le=2**22)] | None = None
    checkpoint_seconds: _Positive = 30.0

    @model_validator(mode="after")
    def _nothing_is_ignored(self) -> "RunTable":
        users_of = {"origin": ["correlation"], "ordered": ["correlation"], "point": ["g1", "g2"]}
        for key, takers in users_of.items():
            if getattr(self, key) is not None and self.quantity not in takers:
                raise ValueError(f"has `{key}`, which only {' or '.join(takers)} uses.")
        if self.periods is not None and self.quantity in (*_OF_OBSERVABLES, *RATIOS):
            raise ValueError(f"has `periods`, which an overlap uses, and {self.quantity} does not.")
        if self.accumulated and self.quantity != "expectation":
            raise ValueError("has `accumulated`, which only expectation uses.")
        if self.then is not None and not self.accumulated:
            raise ValueError("has `then`, which needs accumulated = true.")
        reduced = self.integrate_constants or self.frame != "numeric"
        reduced |= self.sampled_dims is not None or self.share is not None
        if "method" not in self.model_fields_set and (reduced or self.sampler == "grid"):
            self.method = "reduced"
        if reduced and self.method != "reduced":
            raise ValueError(
                "has integrate_constants, frame, share or sampled_dims, which need reduced."
            )
        grouped = self.size is not None or self.groups is not None
        if grouped and "method" not in self.model_fields_set and not reduced:
            self.method = "clusters"
        if grouped and self.method != "clusters":
            raise ValueError("has `size` or `groups`, which only the method clusters uses.")
        if self.size is not None and self.groups is not None:
            raise ValueError("has both `size` and `groups`, but `groups` leaves no choice to make.")
        if self.constants and self.method in ("full", "clusters"):
            raise ValueError(f"has `constants`, which the {self.method} method does not use.")
        return self


def _in_rows(value: object) -> list[list[object]]:
    return [_listed(each) for each in _expanded(value)]


class SweepTable(_Table):
    """One parameter, or several that change together, with a row of numbers for each value."""

    parameter: Annotated[
        list[Annotated[str, Field(pattern=r"^(hamiltonian|jumps|disorder|alpha|beta)\.\w+$")]],
        BeforeValidator(_listed),
        Field(min_length=1),
    ]
    values: Annotated[
        list[list[_Real]],
        BeforeValidator(_in_rows),
        Field(min_length=1, max_length=MOST_SWEEP_VALUES),
    ]

    @model_validator(mode="after")
    def _one_number_for_each(self) -> "SweepTable":
        if {*map(len, self.values)} != {count := len(self.parameter)}:
            raise ValueError(
                f"must have {count} number{'s' * (count > 1)} in each of its values, one for each "
                "parameter. For every combination, give each parameter a [[sweep]] of its own."
            )
        return self


def _grid(tables: list[SweepTable]) -> Sweep:
    """Take every combination of the tables' values, with the last table's changing fastest."""
    names = [name for table in tables for name in table.parameter]
    if len({*names}) < len(names) or len(names) > MOST_SWEPT:
        raise ValueError(f"must name no parameter twice, and at most {MOST_SWEPT} in all.")
    if (count := math.prod(len(table.values) for table in tables)) > MOST_SWEEP_VALUES:
        raise ValueError(f"has {count:,} combinations, past the limit of {MOST_SWEEP_VALUES:,}.")
    points = [sum(rows, []) for rows in itertools.product(*(table.values for table in tables))]
    return Sweep(names, points) if names[1:] else Sweep(names[0], sum(points, []))


class EntryTable(_Table):
    """A kick, or a stage. A stage's `hamiltonian` has what differs from the job's own table."""

    kick: str | None = None
    duration: Annotated[_Real, Field(ge=0)] | None = None
    hamiltonian: dict[str, Any] = {}
    jumps: JumpsTable | None = None

    @model_validator(mode="after")
    def _one_form(self) -> "EntryTable":
        if self.model_fields_set != {"kick"} and (self.duration is None or self.kick is not None):
            raise ValueError("must have a `duration`, or else a `kick` and nothing more.")
        return self


class SequenceTable(_Table):
    entries: Annotated[list[EntryTable], Field(min_length=1)]
    repeats: Annotated[_Whole, Field(ge=1)] = 1

    @model_validator(mode="after")
    def _not_too_long(self) -> "SequenceTable":
        if len(self.entries) * self.repeats > MOST_ENTRIES:
            raise ValueError(f"is past the limit of {MOST_ENTRIES:,} entries, with its repeats.")
        return self


class Job(_Table):
    hamiltonian: HamiltonianTable | None = None
    disorder: DisorderTable | None = None
    jumps: JumpsTable | None = None
    sequence: SequenceTable | None = None
    alpha: PacketTable | None = None
    beta: PacketTable | None = None
    run: RunTable
    sweep: Annotated[list[SweepTable], BeforeValidator(_listed)] = []

    @property
    def swept(self) -> Sweep | None:
        return _grid(self.sweep) if self.sweep else None

    @field_validator("sweep")
    @classmethod
    def _makes_a_grid(cls, tables: list[SweepTable]) -> list[SweepTable]:
        if tables:
            _grid(tables)
        return tables

    @model_validator(mode="after")
    def _has_each_part_once(self) -> "Job":
        run, random = self.run, self.disorder.gives if self.disorder else []
        for name in random:
            if random.count(name) > 1 or (name in ("hamiltonian", "alpha") and getattr(self, name)):
                raise JobError(f"disorder.gives has {name!r}, so the job has that twice.")
        missing = [x for x in ("hamiltonian", "alpha") if not (getattr(self, x) or x in random)]
        if missing:
            raise JobError("\n".join(f"{name} is missing." for name in missing))
        observes = bool(run.observables) or "observable" in random
        for key, is_given, users in (
            ("observables", observes, _OF_OBSERVABLES),
            ("initial_observable", bool(run.initial_observable), _OF_TWO_TIMES),
        ):
            if is_given != (run.quantity in users):
                quantities = " or ".join(users)
                raise JobError(
                    f"run must have `{key}` if, and only if, its quantity is {quantities}."
                )
        return self

    @model_validator(mode="after")
    def _beta_goes_with_two_packets(self) -> "Job":
        if (self.beta is not None) != (self.run.quantity in _OF_TWO_PACKETS):
            raise ValueError(
                "must have [beta] if, and only if, its quantity is transport or amplitude."
            )
        return self


def validate(tables: Description) -> Job:
    return validated(Job, tables)


def validated(kind: type[_Model], tables: Description) -> _Model:
    try:
        return kind.model_validate(tables)
    except pydantic.ValidationError as error:
        raise JobError("\n".join(map(_explained, error.errors()[:10]))) from error


def _explained(problem: ErrorDetails) -> str:
    steps, value = problem["loc"], problem["input"]
    if steps[:1] == ("sweep",):  # Its lists may have been written as one table, name or number.
        steps = tuple(step for step in steps if isinstance(step, str))
    place = ".".join(map(str, steps)) or "The job"
    if problem["type"] == "missing":
        return f"{place} is missing."
    rule = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
    got = "" if rule.endswith((".", "?")) else f", but got {show(value)}."
    return f"{place} {rule}{got}"
