"""The paper's method, and the unbiased one along the same frame that checks its bias."""

import dataclasses
from functools import partial
from numbers import Real

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import _checks as checks
from .._capture import compiled, require_hessian, xp
from .._core import Description, PhaseFunction, activity
from .._kernel import Ensemble, Sampler
from .._physics import (
    ConstantsArgument,
    Gaussian,
    Subspace,
    as_constants,
    constant_names,
    energy_first,
    extremes,
    require_room_for_matrix,
)
from .._planning import (
    Decided,
    Method,
    Problem,
    Quantity,
    Recipe,
    Request,
    Route,
    Routes,
    open_routes,
)
from .._results import Flaw, Plan, as_tuples
from .frame import Frame
from .homogeneous import Homogeneity, fit_degrees
from .partition import Partition, PartitionRules, choose_partition
from .reduction import Reduction, ReductionOptions
from .survey import OrbitSurvey, survey_orbit

_MATRICES_IN_A_SURVEY = 64  # A survey needs room for at least this many.


def surveyed(problem: Problem) -> OrbitSurvey:
    """Survey the problem's central orbit, or refuse a problem that has no frame."""
    alpha, names = problem.alpha, constant_names(len(problem.constants))
    for name, constant in zip(names, problem.generators, strict=True):
        require_hessian(name, constant)
    require_room_for_matrix(2 * alpha.dof, _MATRICES_IN_A_SURVEY)
    with activity(f"finding the frame for D = {alpha.dof:,}, which rd.Full() does without"):
        flow, ends = problem.dynamics.central_flow, extremes(problem.ts)
        return jax.block_until_ready(survey_orbit(flow, problem.constants, problem.packet, ends))


class Reduced(Method):
    """The paper's method.

    It samples the expanding directions and the gradients of the constants, and integrates the other
    directions beforehand.

    It linearises the motion along those, and so has a bias that its standard error does not show.

    Args:
        constants: conserved, commuting functions I(p, q) beside H.
        integrate_constants: for transport, integrate over the energy too and sum over recurrences.
            With D independent constants nothing is sampled.
        frame: "numeric"; "paper" for the coordinates of homogeneous constants; or the result of
            `find_frame`, which fixes the choices that depend on values so that jit knows them.
        linear_tol: integrate a direction whose motion three widths out stays within this many
            widths of linear. Raise it to take in those that are too weakly unstable to matter.
        sampled_dims: sample exactly this many: gradients first, then by rate of expansion.
        carry: whether transport carries tangents along each trajectory. By default it does unless a
            return probability's integrated directions all contract or follow a flow.
        share: for an amplitude, how much of the integrated directions' variance is integrated; 1 by
            default. The rest is sampled, so towards 0 the bias goes and the noise returns.

    Example:
        >>> H, alpha = rd.models.quartic(), rd.WavePacket(p=30, q=0)
        >>> mean = rd.expectation(H, alpha, lambda p, q: q[0], [0.1], method=rd.Reduced())
        >>> mean.sampled_dims, mean.biased
        (1, False)
    """

    constants: tuple[PhaseFunction, ...] = eqx.field(static=True)
    integrate_constants: bool = eqx.field(static=True)
    frame: str | Frame = eqx.field(static=True)
    linear_tol: float = eqx.field(static=True)
    sampled_dims: int | None = eqx.field(static=True)
    carry: bool | None = eqx.field(static=True)
    share: float | None = eqx.field(static=True)

    def __init__(
        self,
        constants: ConstantsArgument = (),
        integrate_constants: bool = False,
        *,
        frame: str | Frame = "numeric",
        linear_tol: float = 1e-3,
        sampled_dims: int | None = None,
        carry: bool | None = None,
        share: float | None = None,
    ) -> None:
        checks.require_type("integrate_constants", integrate_constants, bool, "True or False")
        checks.require_type("carry", carry, bool | None, "True, False or None")
        named = isinstance(frame, str) and frame in ("numeric", "paper")
        rule = "be 'numeric', 'paper' or the result of find_frame"
        checks.require(named or isinstance(frame, Frame), "frame", rule, frame)
        self.constants = as_constants(constants)
        self.integrate_constants = integrate_constants
        self.frame = frame
        self.linear_tol = float(checks.positive("linear_tol", linear_tol))
        self.carry = carry
        is_number = isinstance(share, Real) and not isinstance(share, bool)
        fits = share is None or (is_number and 0 <= share <= 1)
        checks.require(fits, "share", "be a number from 0 to 1", share)
        self.share = None if share is None else float(share)
        if sampled_dims is not None:
            sampled_dims = checks.whole_number("sampled_dims", sampled_dims, 0)
            free = frame == "numeric" and not integrate_constants
            rule = "be None with integrate_constants, or with a frame other than 'numeric'"
            checks.require(free, "sampled_dims", rule, sampled_dims)
        self.sampled_dims = sampled_dims

    @property
    def paper_frame(self) -> bool:
        return self.frame == "paper"

    def require_serves(self, quantity: Quantity, gradient: str) -> None:
        rule = "be 'path' with Reduced: the score needs rd.Auto(), rd.Aligned() or rd.Full()"
        checks.require(gradient == "path", "gradient", rule, gradient)
        quantity.require_reducible(self.integrate_constants, self.share)

    def usual_sampler(self, problem: Problem) -> Sampler:
        return problem.quantity.reduced_sampler

    def decide(self, problem: Problem, plan: Plan, request: Request) -> Decided:
        self.require_closed(problem)
        survey = surveyed(problem)
        reduction = self.reduction(problem, survey)
        if reduction.partition.sampled_dims is not None:
            flags = as_tuples([each.tolist() for each in reduction.partition])
            plan = dataclasses.replace(plan, partition=flags)
        return Decided(plan, problem, self._routes(problem, reduction, request.sampler))

    def routes(self, problem: Problem, plan: Plan, request: Request) -> Routes:
        survey, planned = surveyed(problem), Partition(*map(np.array, plan.partition or ()))
        routes = self._routes(problem, self.reduction(problem, survey, planned), request.sampler)
        if problem.is_vouched_for:
            return routes
        alike = map(xp.array_equal, planned, self._partition(problem, survey))
        return routes._replace(flaws=routes.flaws | Flaw.STALE.unless(xp.stack([*alike]).all()))

    def _routes(self, problem: Problem, reduction: Reduction, sampler: Sampler) -> Routes:
        survey = reduction.survey
        flaws = problem.constants_hold(survey.nodes)
        if reduction.homogeneity is not None:
            holds = reduction.homogeneity.holds & survey.constants.active.all()
            flaws |= Flaw.NOT_HOMOGENEOUS.unless(holds)
        options = ReductionOptions(sampler, self.integrate_constants, self.carry, self.share)
        routes = problem.quantity.reduced_routes(reduction, options)
        if not problem.system.is_smooth:
            # The derivatives at the centroid may be NaN, and no formula can ignore those.
            whole = problem.sampled(problem.alpha.as_starts(), sampler)
            routes.insert(0, Route(~survey.usable, partial(Recipe, whole, 2 * problem.alpha.dof)))
        return Routes(open_routes(routes), flaws, partial(aligned_ensemble, problem, survey))

    def require_closed(self, problem: Problem) -> None:
        if problem.system.is_open:
            raise ValueError(
                "method must be rd.Auto(), Aligned() or Full() with rd.lindblad, but got Reduced. "
                "Noise enters all along the way, so no direction can be integrated beforehand."
            )

    def reduction(
        self, problem: Problem, survey: OrbitSurvey, partition: Partition | None = None
    ) -> Reduction:
        """Partition the surveyed directions as this method's options ask, unless a plan has."""
        if not problem.system.conserves_energy:
            cause = "where H depends on time, since it rests on the conservation of energy"
            rule = f"be False {cause}. rd.Reduced() and rd.Auto() do without"
            checks.require(not self.integrate_constants, "integrate_constants", rule, True)
            checks.require(not self.paper_frame, "frame", f"be 'numeric' {cause}", self.frame)
        partition = partition or self._partition(problem, survey)
        homogeneity = _homogeneity(problem, survey) if self.paper_frame else None
        return Reduction(
            problem.dynamics,
            problem.constants,
            problem.packet,
            problem.ts,
            survey,
            partition,
            homogeneity,
        )

    def describe(self) -> Description:
        described = super().describe()
        if self.share in (None, 1):  # The two mean the same.
            del described["share"]
        if isinstance(self.frame, Frame):
            described["frame"] = [flags.tolist() for flags in self.frame.partition]
        return described

    def wishes(self, dof: int, exact_if_linear: bool) -> PartitionRules:
        """The rules by which this method wants the directions partitioned."""
        if self.sampled_dims is not None:
            checks.whole_number("sampled_dims", self.sampled_dims, 0, 2 * dof)
        return PartitionRules(
            linear_tol=self.linear_tol if exact_if_linear and not self.paper_frame else None,
            integrate_constants=self.integrate_constants,
            sampled_dims=self.sampled_dims,
            paper_frame=self.paper_frame,
        )

    def _partition(self, problem: Problem, survey: OrbitSurvey) -> Partition:
        if isinstance(self.frame, Frame):
            return self._fixed_partition(self.frame, problem)
        exact = problem.quantity.exact_if_linear
        rules = self.wishes(problem.alpha.dof, exact)
        if problem.system.is_linear and self.sampled_dims is None and not self.paper_frame:
            return _linear_partition(problem, integrated=exact)
        return choose_partition(survey, extremes(problem.ts), rules).fixed()

    def _fixed_partition(self, frame: Frame, problem: Problem) -> Partition:
        partition = frame.partition
        found_for = (len(partition.sampled) // 2, len(partition.flowing), frame.integrate_constants)
        asked = (problem.alpha.dof, len(problem.constants), self.integrate_constants)
        rule = f"be found for the same (D, number of constants, integrate_constants) = {asked}"
        checks.require(found_for == asked, "frame", rule, found_for)
        return partition


def _linear_partition(problem: Problem, integrated: bool) -> Partition:
    """For a quadratic H, integrate everything where that is exact, and else sample everything."""
    every, no = np.full(2 * problem.alpha.dof, integrated), np.array(False)
    no_flows = np.zeros(len(problem.constants), bool)
    return Partition(
        sampled=~every,
        straight=every,
        flowing=no_flows,
        needs_tangents=~no,
        recurrent=no,
        stationary=no,
    )


def _homogeneity(problem: Problem, survey: OrbitSurvey) -> Homogeneity:
    alpha, active = problem.packet, survey.constants.active
    rule = "lie where every constant has its own non-zero gradient, for frame='paper'"
    checks.require(xp.all(active), "alpha", rule, alpha.centroid)
    names = energy_first(constant_names(len(problem.constants)))
    scale = jnp.abs(alpha.centroid) + 10 * jnp.linalg.norm(alpha.factor, axis=1)
    return fit_degrees(energy_first(problem.constants), names, alpha.centroid, scale)


class Aligned(Method):
    """A method that samples all 2D directions, and gives the best Sobol coordinates to those that
    `Reduced` would sample.

    It is unbiased.

    Args:
        constants: conserved, commuting functions I(p, q) beside H.

    Example:
        >>> method = rd.Aligned(constants=lambda p, q: q[0] * p[1] - q[1] * p[0])
    """

    constants: tuple[PhaseFunction, ...] = eqx.field(static=True)

    def __init__(self, constants: ConstantsArgument = ()) -> None:
        self.constants = as_constants(constants)

    def routes(self, problem: Problem, plan: Plan, request: Request) -> Routes:
        survey = surveyed(problem)
        flaws = problem.constants_hold(survey.nodes)
        return Routes.only(aligned_ensemble(problem, survey, request.sampler), flaws)


def aligned_ensemble(problem: Problem, survey: OrbitSurvey, sampler: Sampler) -> Ensemble:
    """Sample all directions, in the order that the survey gave them."""
    return problem.sampled(_starts(problem.packet, survey), sampler)


@compiled()
def _starts(alpha: Gaussian, survey: OrbitSurvey) -> Subspace:
    return Subspace(alpha.centroid, alpha.factor @ survey.bases[0])
