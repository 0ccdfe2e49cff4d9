"""The result format: an `Estimate` as an xarray dataset, and back."""

import dataclasses
import hashlib
import json
import re
from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .. import _checks as checks
from .._core import AnyArray, Description
from .._kernel import Columns, Sums, Tally
from .estimate import Estimate
from .indexing import scan_shape
from .mapping import has_deviations
from .plan import Choice, plan_as_text, plan_from_text
from .record import CURVES, SPECTRUM, Record, Run, named_leaves, outline, rebuilt, sweep_of
from .spectra import Band
from .validity import Validity

if TYPE_CHECKING:
    from xarray import Dataset


FORMAT_VERSION = 1
# The times of a scan whose members do not share them.
_OWN_TS = "ts"
# The variables that hold the parts of a `Validity` which have a second axis.
_SHARES = {"deviations": "method_deviations", "shots": "method_shots"}
_NUMBERS = {
    "samples": int,
    "sampled_dims": int,
    "energy_drift": float,
    "failed": int,
    "relative_bias": float,
    "biased": bool,
    "converged": bool,
    "is_mapped": bool,
    "is_conjugate_pair": bool,
    "origin": float,
    "flaws": int,
    "valid_until": float,
    "is_one_sided": bool,
}
_LABELS = {"quantity": str, "method": str, "sampler": str, "dims": int, "replicates": int}
_LIBRARIES = ("rdmc_jax", "jax", "jaxlib", "diffrax", "equinox", "numpy", "scipy")
# The variable that holds each field of a tally, with its axes; and of the sums around it.
_TALLY = {
    "total": ("sum_total", "time", "replicate", "column"),
    "weight": ("sum_weight", "time", "replicate"),
    "scatter": ("sum_scatter", "time", "column"),
}
_COUNTS = {field: f"run_{field}" for field in ("energy_drift", "failed", "samples")}


def to_dataset(estimate: Estimate) -> "Dataset":
    """Lay out an estimate and its record as a dataset, with a checksum."""
    import xarray as xr

    checks.require_untraced("An estimate that is stored", estimate)
    record = estimate.record
    sweep = sweep_of(record)
    first = _first_axis(estimate.quantity, estimate.band)
    scan, ts = scan_axes(estimate), np.asarray(estimate.ts)
    shared = ts.reshape(-1, ts.shape[-1])[0]
    dataset = xr.Dataset(
        coords={first: shared} if (ts == shared).all() else {_OWN_TS: ([*scan, first], ts)}
    )
    paths = [leaf.path for leaf in named_leaves(estimate.value)]
    suffixes = _suffixes(paths)
    trees, validity = {field: getattr(estimate, field) for field in CURVES}, estimate.validity
    if not follow_from_sums(estimate) and has_deviations(estimate):
        trees["deviations"] = estimate.deviations
    trees |= {name: validity and getattr(validity, field) for field, name in _SHARES.items()}
    for field, tree in trees.items():
        for suffix, (path, leaf) in zip(suffixes, named_leaves(tree), strict=False):
            second = field.removesuffix("s")
            axes = [*scan, first] if field in CURVES else [*scan, first, second]
            axes += [f"axis{suffix}_{i}" for i in range(leaf.ndim - len(axes))]
            if sweep:
                axes[1] = "sweep"
            if np.iscomplexobj(leaf):  # NetCDF has no complex numbers.
                axes, leaf = [*axes, "real_imag"], np.stack([leaf.real, leaf.imag], -1)
            dataset[field + suffix] = (axes, leaf, {"long_name": f"{field} {path}".strip()})
    if sweep:
        dataset.coords["sweep"] = ("sweep", sweep.axis[1], {"long_name": sweep.axis[0]})
        for name, column in zip(sweep.names, np.transpose(sweep.points), strict=True):
            dataset.coords[name] = ("sweep", column)
    attributes: Description = {
        "format": "rdmc_jax",
        "format_version": FORMAT_VERSION,
        "versions": json.dumps({name: import_module(name).__version__ for name in _LIBRARIES}),
        "structure": json.dumps({"outline": outline(estimate.value), "suffixes": suffixes}),
    }
    for name, kind in (_LABELS | _NUMBERS).items():
        if np.ndim(value := getattr(estimate, name)):
            dataset[name] = (scan, np.asarray(value, float if kind is float else np.int64))
        elif value is not None:
            attributes[name] = int(value) if kind is bool else kind(value)
    if estimate.choice is not None:
        attributes["choice"] = _as_json(estimate.choice)
    if estimate.plan is not None:
        attributes["plan"] = plan_as_text(estimate.plan)
    if validity is not None:
        plain = {name: each for name, each in validity._asdict().items() if name not in _SHARES}
        attributes["validity"] = json.dumps(plain)
    if estimate.band is not None:
        attributes["band"] = _as_json(estimate.band)
    if record is not None:
        attributes["settings"] = json.dumps(record.settings)
        attributes["complete"] = int(record.complete)
        attributes |= {"stream": record.stream, "closed": record.closed}
        _add_runs(dataset, record.runs)
    dataset.attrs = attributes
    dataset.attrs["checksum"] = _checksum(dataset)
    return dataset


def scan_axes(estimate: Estimate) -> list[str]:
    count = len(scan_shape(estimate))
    return ["scan"] if count == 1 else [f"scan_{number}" for number in range(count)]


def _as_json(numbers: Choice | Band) -> str:
    return json.dumps({name: np.asarray(each).tolist() for name, each in numbers._asdict().items()})


def _from_json(text: str) -> Description:
    """A scan has a list in place of each number."""
    return {name: np.array(x) if np.ndim(x) else x for name, x in json.loads(text).items()}


def _first_axis(quantity: str, band: Band | None) -> str:
    if quantity != SPECTRUM:
        return "time"
    return "frequency" if band is None else "energy"


def _suffixes(paths: list[str]) -> list[str]:
    """Safe, distinct endings for the variables' names. The user's own text is in `long_name`."""
    plain = [path and "_" + re.sub(r"[^A-Za-z0-9]+", "_", path)[:100] for path in paths]
    if len(set(plain)) == len(plain) and not any(s.startswith("_stderr") for s in plain):
        return plain
    return [f"_{number}{suffix}" for number, suffix in enumerate(plain)]


def _add_runs(dataset: "Dataset", runs: tuple[Run, ...]) -> None:
    dataset["seed"] = (("run", "seed_word"), np.array([run.seed for run in runs], np.int64))
    dataset["step"] = ("run", np.array([run.step for run in runs]))
    # A closed form has no sums, and a sweep keeps its own in one file for each value.
    sums = [run.sums for run in runs if run.sums is not None]
    if len(sums) < len(runs):
        return
    for field, (name, *axes) in _TALLY.items():
        if (values := np.array([getattr(each.tally, field) for each in sums])).size:
            dataset[name] = (("run", *axes), values)
    for field, name in _COUNTS.items():
        dataset[name] = ("run", np.array([getattr(each, field) for each in sums]))


def _checksum(dataset: "Dataset") -> str:
    digest = hashlib.sha256()
    for name in sorted(map(str, dataset.variables)):
        digest.update(name.encode() + np.asarray(dataset[name].values, "<f8").tobytes())
    for name in sorted(dataset.attrs.keys() - {"checksum"}):
        digest.update(f"{name}={dataset.attrs[name]}".encode())
    return digest.hexdigest()


def is_intact(dataset: "Dataset") -> bool:
    return dataset.attrs.get("checksum") == _checksum(dataset)


def from_dataset(dataset: "Dataset") -> Estimate:
    """Rebuild the estimate that `to_dataset` laid out, under this or an earlier release."""
    attributes = dataset.attrs
    structure = json.loads(attributes["structure"])

    def leaves(field: str) -> list[np.ndarray] | None:
        if any(field + suffix not in dataset for suffix in structure["suffixes"]):
            return None
        variables = [dataset[field + suffix] for suffix in structure["suffixes"]]
        return [
            v.values[..., 0] + 1j * v.values[..., 1] if "real_imag" in v.dims else v.values
            for v in variables
        ]

    def tree(arrays: list[np.ndarray] | None) -> PyTree[Array]:
        return arrays and rebuilt(structure["outline"], map(jax.device_put, arrays))

    scalars = {
        n: kind(attributes[n]) for n, kind in (_LABELS | _NUMBERS).items() if n in attributes
    }
    scalars |= {
        n: dataset[n].values.astype(kind) for n, kind in _NUMBERS.items() if n in dataset.data_vars
    }
    record = None
    if "settings" in attributes:
        runs = tuple(_run(dataset.isel(run=i)) for i in range(dataset.sizes["run"]))
        stream, closed = (int(attributes.get(name, 0)) for name in ("stream", "closed"))
        settings, is_complete = json.loads(attributes["settings"]), bool(attributes["complete"])
        record = Record(settings, runs, is_complete, stream, closed)
    curves = {field: tree(leaves(field)) for field in CURVES}
    if "validity" in attributes:
        shares = {field: tree(leaves(name)) for field, name in _SHARES.items()}
        curves["validity"] = Validity(**json.loads(attributes["validity"]), **shares)
    chosen = _from_json(attributes.get("choice", "{}"))
    choice = Choice(**{k: chosen[k] for k in chosen.keys() & Choice._fields}) if chosen else None
    plan = plan_from_text(attributes["plan"]) if "plan" in attributes else None
    band = Band(**_from_json(attributes["band"])) if "band" in attributes else None
    first, value = (
        _first_axis(attributes["quantity"], band),
        dataset["value" + structure["suffixes"][0]],
    )
    times = dataset[_OWN_TS if _OWN_TS in dataset else first].values
    ts = jax.device_put(np.broadcast_to(times, value.shape[: value.dims.index(first) + 1]))
    estimate = Estimate(ts, **curves, **scalars, record=record, plan=plan, choice=choice, band=band)
    deviations = leaves("deviations") or deviations_from_sums(estimate, leaves("value") or [])
    return dataclasses.replace(estimate, deviations=tree(deviations))


def _run(part: "Dataset") -> Run:
    sums = None
    if "sum_total" in part:
        nothing = np.zeros((part.sizes["time"], 0))
        tallied = {
            f: part[name].values if name in part else nothing for f, (name, *_) in _TALLY.items()
        }
        sums = Sums(Tally(**tallied), **{f: part[name].values for f, name in _COUNTS.items()})
    return Run(part["seed"].values.tolist(), float(part["step"]), sums)


def _sums(estimate: Estimate, leaves: Sequence[AnyArray]) -> list[Sums]:
    """Return each run's sums, or none unless all are as wide as these leaves."""
    runs = estimate.record.runs if estimate.record else ()
    sums = [run.sums for run in runs if run.sums is not None]
    if not sums or len(sums) < len(runs):
        return []
    return sums if sums[0].tally.total.shape[-1] == _columns(leaves).width else []


def _shares(sums: list[Sums]) -> np.ndarray:
    counts = np.array([each.samples for each in sums])
    return counts / counts.sum()


def _columns(leaves: Sequence[AnyArray]) -> Columns:
    return Columns.of([jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves])


def follow_from_sums(estimate: Estimate) -> bool:
    """Whether the deviations follow from the sums in the file.

    They do not if the leaves have changed places, as a named tuple's do when it is loaded as a
    dict.
    """
    leaves = jax.tree.leaves(estimate.value)
    if not (sums := _sums(estimate, leaves)):
        return False
    pooled = np.average([each.mean() for each in sums], 0, _shares(sums))
    pairs = zip(_columns(leaves).values(pooled), leaves, strict=True)
    return len(leaves) == 1 or all(np.allclose(*both, 1e-5, 0, equal_nan=True) for both in pairs)


def deviations_from_sums(
    estimate: Estimate, leaves: Sequence[AnyArray]
) -> list[PyTree[Array]] | None:
    """Work out the deviations of the `leaves`, which are in the order of the file and its sums."""
    if not (sums := _sums(estimate, leaves)):
        return None
    with np.errstate(all="ignore"):
        shared = zip(_shares(sums), sums, strict=True)
        table = np.concatenate([share * each.deviations() for share, each in shared], 1)
        # A closed form may have had a share of an overlap.
        if estimate.quantity in ("transport", "return_probability"):
            size, stderr = np.hypot.reduce(table, 1), np.reshape(estimate.stderr, (-1, 1))
            table *= np.where(size > 0, stderr / size, 1)[:, None]
    return _columns(leaves).by_replicate(table if estimate.sampled_dims else np.zeros_like(table))
