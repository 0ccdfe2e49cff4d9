"""What an estimate says when it is printed."""

import collections
from typing import TYPE_CHECKING

import numpy as np

from .._capture import is_traced
from .._kernel import sampler_named
from .bias import amplitude_bias_range, bias_range, unchecked_after
from .doubts import AMPLITUDES, doubtful_since, lag_in_words, step_share
from .indexing import padded_with_zeros
from .peaks import peaks_of
from .plan import in_columns
from .record import (
    LEFT_OPEN,
    SPECTRUM,
    Sweep,
    is_open,
    is_padded,
    named_curves,
    named_leaves,
    sampler_used,
    sweep_of,
)
from .spectra import axis_label
from .validity import Validity, past_validity, valid_time_in_words

if TYPE_CHECKING:
    from .estimate import Estimate


_MOST_ROWS, _MOST_PEAKS = 12, 5
_AXES = {"t": "times", "omega": "frequencies", "E": "energies"}


def summary(estimate: "Estimate") -> str:
    sampler = "" if estimate.sampler == LEFT_OPEN else f", {estimate.sampler}"
    title = f"{estimate.quantity.replace('_', ' ')}: {estimate.method}{sampler}"
    title += ", mapped" * (estimate.is_mapped and estimate.quantity != SPECTRUM)
    if (is_hidden := is_traced(estimate)) or np.ndim(estimate.ts) != 1:
        title = f"{title}, traced or batched, with ts of shape {np.shape(estimate.ts)}"
    if is_hidden:
        return title
    if np.ndim(estimate.ts) != 1 or estimate.flaws:
        return in_columns(title, {"NaN": _nans(estimate)}, 14)
    ts, sweep = np.asarray(estimate.ts), sweep_of(estimate.record)
    values, estimate = _values(estimate, sweep), padded_with_zeros(estimate)
    rows = {
        _AXES[axis_label(estimate)]: [f"{len(ts)}, from {ts.min():g} to {ts.max():g}"],
        "sweep": _swept(sweep, is_padded(estimate.record)) if sweep else [],
        "value": values,
        "NaN": _nans(estimate),
        "peaks": _peaks(estimate),
        "chosen": _chosen(estimate),
        "samples": _samples(estimate),
        "stderr": [_stderr(estimate), *_rare_values(estimate), *_heavy_tails(estimate)],
        "step error": _step_error(estimate),
        "method error": _method_error(estimate),
        "bias": [_bias(estimate), *_unchecked(estimate)],
        "energy drift": [f"{float(estimate.energy_drift):.1e}"] * (not is_open(estimate.record)),
        "failed": [f"{int(estimate.failed):,} trajectories"],
    }
    return in_columns(title, rows, 14)


def _nans(estimate: "Estimate") -> list[str]:
    reasons = np.ravel(np.array(estimate.why_nan, object))
    counts = collections.Counter(filter(None, reasons))
    lines = [
        f"in {count:,} of {len(reasons):,}, " * (np.ndim(estimate.ts) > 1) + f"since {reason}"
        for reason, count in counts.most_common()
    ]
    return lines + ["an eager call with no plan says more"] * bool(np.any(estimate.flaws))


def _numbers(array: np.ndarray) -> str:
    if array.ndim == 0:
        return f"{array:.6g}"
    text = np.array2string(
        array,
        separator=", ",
        threshold=4,
        edgeitems=2 if array.ndim == 1 else 1,
        formatter={"all": "{:.4g}".format},
    )
    return " ".join(text.split())


def _swept(sweep: Sweep, has_padding: bool) -> list[str]:
    columns = zip(sweep.names, np.transpose(sweep.points), strict=True)
    lines = [f"{name} = {_numbers(column)}" for name, column in columns]
    return lines + ["NaN fills out the smaller results"] * has_padding


def _values(estimate: "Estimate", sweep: Sweep | None) -> list[str]:
    named = [(leaf.path, leaf.array) for leaf in named_leaves(estimate.value)]
    if sweep:
        named = [
            (sweep.label(path, i), array[:, i])
            for path, array in named
            for i in range(len(sweep.values))
        ]
    lines = [
        f"{name + ': ' if name else ''}{_numbers(array[0])} first, {_numbers(array[-1])} last"
        for name, array in named[:_MOST_ROWS]
    ]
    return lines + [f"and {len(named) - _MOST_ROWS:,} more"] * (len(named) > _MOST_ROWS)


def _peaks(estimate: "Estimate") -> list[str]:
    if (peaks := peaks_of(estimate)) is None or not (count := len(peaks.positions)):
        return []
    highest = np.sort(peaks.positions[np.argsort(-peaks.heights)[:_MOST_PEAKS]])
    which = f"{count}, the highest" if count > _MOST_PEAKS else str(count)
    return [f"{which} at {', '.join(map(_numbers, highest))}"]


def _chosen(estimate: "Estimate") -> list[str]:
    if estimate.choice is not None:
        return estimate.choice.in_words(max(estimate.dims, int(estimate.sampled_dims)))
    return ["not the same way for all its parts"] * (estimate.method == "Auto")


def _samples(estimate: "Estimate") -> list[str]:
    record, samples = estimate.record, int(estimate.samples)
    sampler, drawn = sampler_used(estimate.sampler, estimate.choice), int(estimate.sampled_dims)
    whole = f" of {estimate.dims}" * (drawn <= estimate.dims)
    where = "from the given starts" if sampler.has_given_starts else f"in {drawn}{whole} dimensions"
    text = f"{samples:,}, {where}"
    if record is not None and not record.complete:
        return [text + " (unfinished: run it again to resume)"]
    # Merged runs are each balanced or not on their own.
    counts = [int(run.sums.samples) for run in record.runs if run.sums] if record else []
    if not counts and (record is None or len(record.runs) == 1):
        counts = [samples]
    advice = (sampler.advice(count, estimate.replicates) for count in counts)
    return [
        text,
        *sampler.limits(drawn),
        *[each for each in advice if each][:1],
    ]


def _stderr(estimate: "Estimate") -> str:
    leaves = named_leaves(estimate.stderr)
    if estimate.sampled_dims == 0:
        return "0: nothing was sampled"
    if all(np.isnan(leaf.array).all() for leaf in leaves):
        random = sampler_named(estimate.sampler).is_random
        return "none: too few samples" if random else "none: a grid has none"
    worst = (
        f"{np.fmax.reduce(leaf.array, None):.2g}" + f" in {leaf.path}" * bool(leaf.path)
        for leaf in leaves[:_MOST_ROWS]
        if leaf.array.size
    )
    text = f"at most {', '.join(worst)}"
    if estimate.converged is None:
        return text
    return f"{text}; " + ("target met" if estimate.converged else "did not converge to the target")


def _step_error(estimate: "Estimate") -> list[str]:
    leaves = [leaf.array for leaf in named_leaves(estimate.step_error) if leaf.array.size]
    if not leaves or np.isnan(leaves[0]).all():
        return []
    is_single = estimate.record is not None and "precision" in estimate.record.settings
    rounding = ", with the rounding in float32" * is_single
    if share := step_share(estimate):
        return [f"at most {share:.2g} of the standard error{rounding}"]
    return [f"at most {max(map(np.max, leaves)):.2g}{rounding}"]


def _method_error(estimate: "Estimate") -> list[str]:
    validity, is_past = estimate.validity, past_validity(estimate)
    if estimate.valid_until is None:
        untold = "it was stored without one" if estimate.record else "the call was traced"
        return [f"not checked, since {validity.unchecked if validity else untold}"]
    if validity and not validity.samples:
        is_solved = estimate.choice is not None and estimate.choice.solved
        return [
            "0: nothing is dropped"
            if is_solved
            else "0: the Wigner method is exact for linear motion"
        ]
    leaves = named_leaves(estimate.method_error)[:_MOST_ROWS]
    worst = ", ".join(
        f"{np.abs(leaf.array[~is_past]).max(initial=0):.2g}" + f" in {leaf.path}" * bool(leaf.path)
        for leaf in leaves
    )
    if not is_past.any():
        return [f"at most {worst}: valid throughout"]
    cause = "cannot be measured to" if validity and validity.is_noisy else "nears or passes"
    tolerance = (validity or Validity()).tolerance
    lines = [
        f"valid {valid_time_in_words(estimate)}, and then it {cause} {tolerance:.0%} of the scale"
    ]
    return lines + [f"at most {worst} before that"] * lines[0].startswith("valid until")


def _rare_values(estimate: "Estimate") -> list[str]:
    """Warn of small values, since the mixture bounds only the absolute error."""
    floor = int(estimate.samples) ** -0.5
    mixed = estimate.choice is not None and estimate.choice.mixture and not estimate.is_mapped
    if not mixed or np.min(estimate.value) > floor:
        return []
    return [f"values under {floor:.1g} may rest on few trajectories, with too small an error"]


def _heavy_tails(estimate: "Estimate") -> list[str]:
    if (since := estimate.noisy_after) is not None:
        return [f"the noise exceeds the signal from {lag_in_words(estimate, since)}"]
    if (since := doubtful_since(estimate)) is not None:
        return [f"not to be trusted from {lag_in_words(estimate, since)}: the tails are heavy"]
    return []


def _unchecked(estimate: "Estimate") -> list[str]:
    if (since := unchecked_after(estimate)) is None:
        return []
    return [f"unchecked from {lag_in_words(estimate, since)}, where returns may be damped"]


def _bias(estimate: "Estimate") -> str:
    if estimate.method != "Reduced":
        beyond = " beyond Herman and Kluk's own" if estimate.band and estimate.sampled_dims else ""
        return f"none{beyond}: the method is unbiased"
    if estimate.biased and estimate.relative_bias is not None:
        curve = "the curve" + " that was mapped" * estimate.is_mapped
        return f"BIASED by {float(estimate.relative_bias):.1%} of {curve}"
    if estimate.bias is None or estimate.relative_bias is None:
        return "unchecked"
    fields = {name: getattr(estimate, name) for name in ("value", "bias", "bias_stderr")}
    ts = np.asarray(estimate.ts)
    if estimate.quantity in AMPLITUDES:
        value, bias, error = map(np.asarray, fields.values())
        found = amplitude_bias_range(value, bias, error, ts, estimate.quantity)
    else:
        found = bias_range(named_curves(fields), ts, estimate.quantity != "expectation")
    if found is None:
        return "checked, but the curve is lost in the check's noise"
    return f"checked: between {found.low:.1%} and {found.high:.1%} of the curve"
