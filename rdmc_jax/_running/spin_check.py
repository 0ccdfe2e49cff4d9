"""Judges a run of spins by the errors that its method makes on a few patches of them."""

import jax
import numpy as np

from .._planning import Problem, realised_couplings
from .._results import Estimate, Validity, judged
from .method_check import MethodCheck
from .options import RunOptions
from .patch_runs import Patches, spent_by, why_no_patches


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

        spent = spent_by(self.problem)
        error, deviations = jax.tree.map(lambda leaf: (leaf.T * spent).T, found[:2])

        def scale(span: np.ndarray, value: np.ndarray) -> np.ndarray:
            """A square of a sum may grow far beyond the span that it has at first."""
            largest = np.fmax(span * abs(spent).max(), abs(value - value[0]).max(0))
            return np.broadcast_to(largest, value.shape)[:, None]

        spans = jax.tree.map(scale, patches.spans, jax.device_get(estimate.value))
        validity = Validity(None, self.start, found.samples, False, deviations, spans)
        return judged(estimate, error, validity._replace(of_spins=True))

    def _new_patches(self) -> Patches:
        (each, couplings), grouped = realised_couplings(self.problem.plain), self.problem.grouped
        return Patches(each, self.options, couplings, grouped.groups if grouped else ())
