"""How long the Wigner method can be trusted, judged from its measured error."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._core import TruncationWarning, warn
from .record import in_structure_of

if TYPE_CHECKING:
    from .estimate import Estimate

# The error, with two of its standard errors, may be this share of a curve's scale.
TOLERANCE = 0.01
# For spins the scale is how far the number can change, which is 1 for a spin 1/2.
SPIN_TOLERANCE = 0.02
# A function is applied to shifts of no more than so many tolerances, which are then scaled up.
_FURTHEST, _SMALL_SHOT = 5.0, 1e-3
_CHECKED = "method_error", "method_stderr", "valid_until", "validity"
_Sizes = Float[np.ndarray, "times ..."]


class Validity(NamedTuple):
    """What the check of the Wigner method leaves, beside an estimate's public fields.

    Attributes:
        unchecked: why there was no check, in words that follow "since".
        start: the time of the initial state.
        samples: the octets that were run. It is 0 if the method is known to be exact.
        is_noisy: whether it is only the check's own noise that ends the valid time.
        holds_at_start: False if an output at the start itself fails, as a correlation's may.
        deviations: shares of `method_stderr`, along a second axis, as `map` needs them.
        shots: likewise for the standard deviation of one trajectory's value. For spins it is the
            most that the value can change.
        of_spins: whether the check is that of spins, whose `samples` ran on a patch of them.
    """

    unchecked: str | None = None
    start: float = 0.0
    samples: int = 0
    is_noisy: bool = False
    deviations: PyTree[np.ndarray] | None = None
    shots: PyTree[np.ndarray] | None = None
    holds_at_start: bool = True
    of_spins: bool = False

    @property
    def tolerance(self) -> float:
        return SPIN_TOLERANCE if self.of_spins else TOLERANCE


def not_checked(estimate: "Estimate", reason: str | None) -> "Estimate":
    """Drop any check. With no reason, the summary blames a trace."""
    fields = dict.fromkeys(_CHECKED) | {"validity": reason and Validity(reason)}
    return dataclasses.replace(estimate, **fields)  # type: ignore[arg-type]


def known_exact(estimate: "Estimate", start: float) -> "Estimate":
    error, stderr = jax.tree.map(np.zeros_like, jax.device_get((estimate.value, estimate.stderr)))
    is_past = np.zeros(len(estimate.ts), bool)
    return _with_check(estimate, error, stderr, is_past, Validity(None, start))


def with_check_of(estimate: "Estimate", stored: "Estimate") -> "Estimate":
    """Take over the check of an earlier run of the same job."""
    if (validity := stored.validity) is None or validity.unchecked:
        return estimate
    if validity.deviations is None:  # A sweep keeps those only in the file of each value.
        return estimate if validity.samples else known_exact(estimate, validity.start)
    trees = stored.method_error, validity.deviations, validity.shots
    error, deviations, shots = (in_structure_of(estimate.value, tree) for tree in trees)
    return judged(estimate, error, validity._replace(deviations=deviations, shots=shots))


def judged(
    estimate: "Estimate", error: PyTree, validity: Validity, until: float | None = None
) -> "Estimate":
    """Give an estimate its method's error, and find the valid time. It may not pass `until`."""
    validity = jax.device_get(validity._replace(unchecked=None))
    with np.errstate(all="ignore"):
        stderr = jax.tree.map(_norm, validity.deviations)
        most, noise, least = _in_tolerances(estimate, error, validity)
    is_past, elapsed = ~(most <= 1), np.abs(np.asarray(estimate.ts) - validity.start)
    first = np.argmin(np.where(is_past, elapsed, np.inf))
    if until is not None and not (is_past & (elapsed <= abs(until - validity.start))).any():
        is_past = (elapsed > abs(until - validity.start)) | (not validity.holds_at_start)
    else:
        is_real = noise[first] < 0.5 or np.any(least[elapsed <= 2 * elapsed[first]] > 0.5)
        validity = validity._replace(is_noisy=bool(is_past[first] and not is_real))
    return _with_check(estimate, error, stderr, is_past, validity)


def _with_check(
    estimate: "Estimate",
    error: PyTree,
    stderr: PyTree,
    is_past: Bool[np.ndarray, " times"],
    validity: Validity,
) -> "Estimate":
    """Times on both sides of the start count by their distance from it."""
    ts = np.asarray(estimate.ts)
    elapsed = np.abs(ts - validity.start)
    is_valid = elapsed < np.min(elapsed, where=is_past, initial=np.inf)
    reach = np.max(elapsed, where=is_valid, initial=0)
    until = np.max(ts[elapsed == reach]) if reach else validity.start
    error, stderr = jax.device_put((error, stderr))
    return dataclasses.replace(
        estimate,
        method_error=error,
        method_stderr=stderr,
        valid_until=float(until),
        validity=validity._replace(holds_at_start=not is_past[elapsed == 0].any()),
    )


def _norm(shares: np.ndarray) -> _Sizes:
    return np.hypot.reduce(np.abs(shares), 1)


def _in_tolerances(
    estimate: "Estimate", error: PyTree, validity: Validity
) -> Float[np.ndarray, "3 times"]:
    """The most that any entry's error may be, the largest noise, and the most that is certain."""
    found = []
    trees = estimate.value, error, validity.deviations, validity.shots
    for value, own, deviations, shots in zip(*map(jax.tree.leaves, trees), strict=True):
        # Spins count one standard error. Two would often fill their tolerance in some entry.
        value, noise = np.asarray(value), (2 - validity.of_spins) * _norm(deviations)
        top, bottom = (
            extreme.reduce(np.stack([value.real, value.imag]), 1) for extreme in (np.fmax, np.fmin)
        )
        spread = np.fmax.reduce(_norm(shots))
        scale = _norm(shots) if validity.of_spins else np.fmax(np.hypot(*(top - bottom)), spread)
        allowed = validity.tolerance * scale
        # A number that is constant but for rounding has no scale, and its differences are rough.
        is_tiny = spread <= 1e-12 * np.nanmax(np.abs(value) + spread, initial=0)
        is_rounding = is_tiny & (np.fmax.reduce(noise) >= 100 * spread)
        three = np.stack([np.abs(own) + noise, noise, np.abs(own) - 4 * _norm(deviations)])
        three = np.where(is_rounding | (three == 0), 0, three / allowed)
        found.append(three.reshape(3, len(value), -1).max(2, initial=0))
    return np.max(found, 0)


def past_validity(estimate: "Estimate") -> Bool[np.ndarray, " times"]:
    """Which output times lie beyond `valid_until`."""
    validity, is_checked = estimate.validity, estimate.valid_until is not None
    if estimate.valid_until is None or (validity and not validity.holds_at_start):
        return np.full(np.shape(estimate.ts), is_checked)
    ts, start = np.asarray(estimate.ts), validity.start if validity else float(estimate.origin or 0)
    return np.abs(ts - start) > abs(float(estimate.valid_until) - start)


def mapped_check(
    result: "Estimate", source: "Estimate", change: Callable[[PyTree], PyTree[Array]]
) -> "Estimate":
    """Carry a check through a function. `change(x)` is `result` less that of the value less x.

    A small difference or a ratio may be spoilt long before the means are, so it is judged anew.
    """
    if (validity := source.validity) is None or source.method_error is None:
        return not_checked(result, validity and validity.unchecked)
    if not validity.samples:
        return known_exact(result, validity.start)
    with np.errstate(all="ignore"):
        most = _in_tolerances(source, source.method_error, validity)[0]
        shrinking = np.minimum(_FURTHEST / most, 1)

        def linear(shift: PyTree, factor: np.ndarray) -> PyTree[np.ndarray]:
            small = jax.tree.map(lambda x: np.nan_to_num((np.asarray(x).T * factor).T), shift)
            return jax.tree.map(lambda x: (np.asarray(x).T / factor).T, change(small))

        def each(shares: PyTree, factor: np.ndarray) -> PyTree[np.ndarray]:
            count = jax.tree.leaves(shares)[0].shape[1]
            parts = (jax.tree.map(lambda x, r=r: x[:, r], shares) for r in range(count))
            return jax.tree.map(lambda *x: np.stack(x, 1), *(linear(x, factor) for x in parts))

        error, deviations = (
            linear(source.method_error, shrinking),
            each(validity.deviations, shrinking),
        )
        shots = each(
            _spread_out(validity.shots) if validity.of_spins else validity.shots,
            np.array(_SMALL_SHOT),
        )

    def where_defined(value: Array, own: np.ndarray) -> np.ndarray:
        is_defined = np.isfinite(np.asarray(value))
        return np.where(is_defined if own.ndim == value.ndim else is_defined[:, None], own, 0)

    error, deviations = (jax.tree.map(where_defined, result.value, x) for x in (error, deviations))
    validity = validity._replace(deviations=deviations, shots=shots)
    return judged(result, error, validity, source.valid_until)


def _spread_out(spans: PyTree[np.ndarray]) -> PyTree[np.ndarray]:
    """Move all the numbers by their spans, and then with signs, so that few sums cancel."""

    def with_signs(leaf: np.ndarray) -> np.ndarray:
        signs = np.random.default_rng(leaf[0, 0].size).choice([-0.5, 0.5], (4, *leaf.shape[2:]))
        signs[0] = 0.5
        return _norm(leaf)[:, None] * signs

    return jax.tree.map(with_signs, spans)


def on_scale(estimate: "Estimate", least: float) -> "Estimate":
    """Judge a ratio of the spins' means by its size at each time, or by `least` if that is more."""
    if (validity := estimate.validity) is None or not validity.of_spins:
        return estimate
    sizes = jax.tree.map(
        lambda x: np.fmax(np.abs(x), least)[:, None], jax.device_get(estimate.value)
    )
    return judged(estimate, estimate.method_error, validity._replace(shots=sizes))


def pooled_check(merged: "Estimate", estimates: Sequence["Estimate"]) -> "Estimate":
    """Pool the checks of independent runs. Those that were made serve for all."""
    own = [with_check_of(not_checked(merged, None), each) for each in estimates]
    checks = [(each.method_error, each.validity) for each in own if each.validity]
    if not (checks and checks[0][1].samples):
        return known_exact(merged, checks[0][1].start) if checks else merged
    # Every check of the same spins has the same points.
    errors, validities = zip(*checks[: 1 if checks[0][1].of_spins else None], strict=True)
    counts = np.array([each.samples for each in validities])
    shares = counts / counts.sum()

    def side_by_side(field: str, weights: np.ndarray) -> PyTree[np.ndarray]:
        return jax.tree.map(
            lambda *leaves: np.concatenate(list(map(np.multiply, weights, leaves)), 1),
            *(getattr(each, field) for each in validities),
        )

    validity = validities[0]._replace(
        samples=int(counts.sum()),
        deviations=side_by_side("deviations", shares),
        shots=side_by_side("shots", shares**0.5),
    )
    error = jax.tree.map(lambda *leaves: np.average(leaves, 0, shares), *errors)
    return judged(merged, error, validity)


def valid_time_in_words(estimate: "Estimate") -> str:
    if (is_past := past_validity(estimate))[np.asarray(estimate.lags) != 0].all():
        return "at no output time" + f" after t = {estimate.valid_until:g}" * (not is_past.all())
    return f"until t = {estimate.valid_until:g}"


def warn_if_outlasted(estimate: "Estimate") -> None:
    if not past_validity(estimate).any():
        return
    when, validity = valid_time_in_words(estimate), estimate.validity or Validity()
    limit = f"{validity.tolerance:.0%} of the curve's scale"
    if validity.of_spins:
        return warn(_outlasted_by_spins(when, validity.is_noisy), TruncationWarning)
    message = (
        f"The Wigner method can be trusted {when}. Its error then nears or passes {limit}: see "
        "`method_error`. More samples do not help."
    )
    if validity.is_noisy:
        message = (
            f"The Wigner method was shown to hold {when}. Its error may still be small later, but "
            f"could not be measured to {limit}: see `method_stderr`. More samples reach a little "
            "further."
        )
    warn(f"{message} Shorter times help, as do fuller modes or a smaller hbar.", TruncationWarning)


def _outlasted_by_spins(when: str, is_noisy: bool) -> str:
    cause = "cannot be measured to" if is_noisy else "nears or passes"
    return (
        f"The method can be trusted for these spins {when}. Its error on a patch that was solved "
        f"exactly then {cause} {SPIN_TOLERANCE:g} in a spin 1/2: see `method_error`. More samples "
        "do not help. Larger groups in rd.Clusters may, and one group of all the spins is exact."
    )
