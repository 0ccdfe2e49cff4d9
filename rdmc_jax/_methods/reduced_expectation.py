"""The reduced plan for an expectation value."""

from .._integrands import ReducedAverage
from .._tracing import TracedFunction, compiled, degree, require_forward_mode
from .plan import Plan, Route
from .reduction import Reduction, ReductionOptions, SharedImage


def expectation_routes(
    reduction: Reduction, options: ReductionOptions, f: TracedFunction, separate_terms: bool
) -> list[Route]:
    require_forward_mode("f", f)

    def build() -> Plan:
        shared = _shared_image(reduction, reduction.partition.sampled_dims)
        quadratic = degree(f) <= 2
        average = ReducedAverage(f, reduction.constants, shared.image, quadratic, separate_terms)
        return reduction.plan(shared.starts, average, options.sampler)

    return [Route(True, build)]


@compiled("count")
def _shared_image(reduction: Reduction, count: int | None) -> SharedImage:
    return reduction.shared_image(count)
