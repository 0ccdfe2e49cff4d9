"""Joins independent runs of one job."""

import dataclasses
import itertools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .. import _checks as checks
from .._core import AccuracyWarning, warn
from .._kernel import sampler_named, tolerance_from
from .corrections import why_outdated
from .doubts import step_share
from .estimate import Estimate
from .fingerprint import differences
from .mapping import has_deviations
from .record import Record, in_structure_of, is_open, other_entries, shared_choice
from .validity import past_validity, pooled_check, warn_if_outlasted


def merge(estimates: Sequence[Estimate]) -> Estimate:
    """Pool runs that differ only in their key and their number of samples, which weights them.

    The bias is pooled too if every run measured it, and one biased run marks the whole. So are
    the checks of the Wigner method, and `valid_until` is found from them all.

    Args:
        estimates: results of eager calls, or those loaded from their files.

    Returns:
        One `Estimate`.

    Example:
        >>> H, alpha = rd.models.quartic(), rd.WavePacket(p=1, q=0, hbar=0.01)
        >>> problem = H, alpha, lambda p, q: q[0], [1.0]
        >>> runs = [rd.expectation(*problem, method=rd.Full(), key=key) for key in (1, 2)]
        >>> rd.merge(runs).samples
        32768
    """
    estimates = list(estimates)
    checks.require(estimates, "estimates", "hold at least one result", estimates)
    records = [_record_of(estimate, number) for number, estimate in enumerate(estimates, 1)]
    for (i, a), (_, b) in itertools.permutations(enumerate(records, 1), 2):
        if reason := why_outdated(a, estimates[i - 1].samples, b.settings):
            raise ValueError(f"Result {i} {reason}")
    for (i, a), (j, b) in itertools.combinations(enumerate(records, 1), 2):
        keys = other_entries(estimates[i - 1].value, estimates[j - 1].value)
        if changed := [*differences(a.settings, b.settings), *filter(None, [keys])]:
            raise ValueError(f"Results {i} and {j} differ in their physics: {', '.join(changed)}.")
        if (choice := estimates[0].choice) and (choice.solved or (choice.exact and is_open(a))):
            continue  # A script that pools many keys need not know that its problem is so easy.
        if not sampler_named(estimates[0].sampler).is_random or estimates[0].sampled_dims == 0:
            raise ValueError(f"Results {i} and {j} share their samples: neither is random.")
        if sampler_named(estimates[0].sampler).has_given_starts:
            raise ValueError(
                f"Results {i} and {j} share their starts, which are those of one empirical state. "
                "Extend one of the runs instead."
            )
        if shared := [run.seed for run in a.runs if run.seed in [r.seed for r in b.runs]]:
            raise ValueError(f"Results {i} and {j} share samples: both used the key {shared[0]}.")
    samples = np.array([estimate.samples for estimate in estimates])
    shares = samples / samples.sum()

    def alike(field: str) -> list[PyTree[Array]] | None:
        trees = [getattr(estimate, field) for estimate in estimates]
        if any(tree is None for tree in trees):
            return None
        return [in_structure_of(estimates[0].value, tree) for tree in trees]

    def pooled(field: str, power: int) -> PyTree[Array]:
        def combine(*leaves: Array) -> ArrayLike:
            total = sum((share * leaf) ** power for share, leaf in zip(shares, leaves, strict=True))
            return total if power == 1 else total**0.5

        return None if (trees := alike(field)) is None else jax.tree.map(combine, *trees)

    def side_by_side(*leaves: Array) -> np.ndarray:
        return np.concatenate([share * leaf for share, leaf in zip(shares, leaves, strict=True)], 1)

    # The fullest settings are kept, since files from earlier versions describe their functions in
    # less detail.
    settings = max(records, key=lambda record: len(record.settings)).settings
    bias, deviations = pooled("bias", 1), alike("deviations") or []
    runs = tuple(run for record in records for run in record.runs)
    merged = dataclasses.replace(
        estimates[0],
        value=pooled("value", 1),
        stderr=pooled("stderr", 2),
        samples=int(samples.sum()),
        energy_drift=max(estimate.energy_drift for estimate in estimates),
        failed=sum(estimate.failed for estimate in estimates),
        deviations=jax.tree.map(side_by_side, *deviations)
        if all(map(has_deviations, estimates))
        else None,
        bias=bias,
        bias_stderr=pooled("bias_stderr", 2),
        step_error=pooled("step_error", 1),
        relative_bias=pooled("relative_bias", 1),
        biased=None if bias is None else any(estimate.biased for estimate in estimates),
        converged=None,
        choice=shared_choice([estimate.choice for estimate in estimates]),
        record=Record({**settings}, runs),
        plan=None,
    )
    merged = pooled_check(merged, estimates)
    if not any(past_validity(estimate).any() for estimate in estimates):
        warn_if_outlasted(merged)
    default = 1.01 * tolerance_from(None)
    choices = [estimate.choice for estimate in estimates if estimate.choice]
    coarse = any(np.asarray(choice.tolerance) > default for choice in choices)
    coarse |= is_open(records[0]) and records[0].settings.get("ode_tol") is None
    is_single = settings.get("precision") == "single"
    if (coarse or is_single) and (ratio := step_share(merged)) > 1:
        remedy = ', and precision="double"' * is_single
        warn(
            f"The step's error may be {ratio:.2g} times the merged standard error: see "
            "`step_error`. Each step was chosen for one run alone. Give the runs an "
            f"ode_tol{remedy}.",
            AccuracyWarning,
        )
    return merged


def _record_of(estimate: Estimate, number: int) -> Record:
    checks.require_type(f"Result {number}", estimate, Estimate, "an Estimate")
    if estimate.record is None or "is_part" in estimate.record.settings:
        raise ValueError(
            f"Result {number} has no record of its run, so its physics and samples are unknown. "
            "Only results of eager calls, and files saved from them, can be merged. Merge them "
            "before you index or map them."
        )
    return estimate.record
