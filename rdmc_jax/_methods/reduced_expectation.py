"""The reduced plan for an expectation value."""

from jaxtyping import Array, PyTree

from .._integrands import ReducedAverage
from .._states import Subspace
from .._tracing import TracedFunction, compiled, degree, require_forward_mode
from .plan import Plan, Route
from .reduction import Reduction, ReductionOptions


def expectation_routes(
    reduction: Reduction, options: ReductionOptions, f: TracedFunction, separate_terms: bool
) -> list[Route]:
    require_forward_mode("f", f)

    def build() -> Plan:
        quadratic = degree(f) <= 2 and not f.is_timed
        average = ReducedAverage(f, reduction.constants, quadratic, separate_terms)
        starts, per_time = reduction.over_times(_prepare, average)
        return reduction.plan(starts, average, options.sampler, per_time)

    return [Route(True, build)]


@compiled("count")
def _prepare(
    reduction: Reduction, average: ReducedAverage, count: int | None
) -> tuple[Subspace, PyTree[Array]]:
    shared = reduction.shared_image(count)
    return shared.starts, average.per_time(shared.image)
