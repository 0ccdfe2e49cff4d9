"""Judges a run of spins by the errors that its method makes on a few patches of them."""

from typing import cast

import jax
import numpy as np

from .._physics import SpinState, clusters
from .._planning import Problem
from .._results import Estimate, Validity, judged
from .method_check import MethodCheck
from .options import RunOptions
from .patch_runs import Patches, why_no_patches


class SpinCheck(MethodCheck):
    """The check of spins. It takes over the `patches` by which the default has chosen, if any."""

    def __init__(self, problem: Problem, options: RunOptions, patches: Patches | None) -> None:
        super().__init__(problem, options)
        self.reason, self.patches = self.reason or why_no_patches(problem.plain), patches

    def is_long_after(self, samples: int) -> bool:
        return not (self.reason or self.is_exact or self.stored)

    def _checked(self, estimate: Estimate) -> Estimate:
        if estimate.valid_until is not None:
            return estimate
        patches = self.patches or self._new_patches()
        found = patches.measured(self.problem.grouped is not None)

        def scale(span: np.ndarray, value: np.ndarray) -> np.ndarray:
            """A square of a sum may grow far beyond the span that it has at first."""
            largest = np.fmax(span, abs(value - value[0]).max(0))
            return np.broadcast_to(largest, value.shape)[:, None]

        spans = jax.tree.map(scale, patches.spans, jax.device_get(estimate.value))
        validity = Validity(None, self.start, found.samples, False, found.deviations, spans)
        return judged(estimate, found.error, validity._replace(of_spins=True))

    def _new_patches(self) -> Patches:
        plain, grouped = self.problem.plain, self.problem.grouped
        couplings = clusters.couplings_of(plain.system, cast(SpinState, plain.alpha), plain.stops)
        return Patches(plain, self.options, couplings, grouped.groups if grouped else ())
