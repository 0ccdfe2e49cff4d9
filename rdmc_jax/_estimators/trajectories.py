"""An ensemble's raw trajectories."""

from jaxtyping import Array, PRNGKeyArray

from .. import _checks as checks
from .._core import Half, Numbers, activity, exact_products
from .._dynamics import SolverArgument
from .._methods import System, captured_for, pose
from .._running import Coordinates, run_for_points
from .._sampling import BlockSampler, Sampler
from .._states import State
from .expectation_values import Expectation
from .keywords import Keywords, run_options_from, sampler_from


def _moments(p: Half, q: Half) -> tuple[Array, ...]:
    """The means that an open system's step is chosen for."""
    return p, q, p * p, q * q


def ensemble(
    H: System,
    alpha: State,
    ts: Numbers,
    *,
    samples: int = 1024,
    key: PRNGKeyArray | int | None = None,
    sampler: Sampler | None = None,
    breaks: Numbers | None = None,
    ode_tol: float | None = None,
    solver: SolverArgument = None,
    chunk_size: int | None = None,
) -> tuple[Coordinates, Coordinates]:
    """The (p, q) of trajectories from alpha's Wigner function, each of shape (times, samples, D).

    They have equal weights, and start where those of `rd.Full()` do for the same key. One that
    fails is NaN from then on. Sobol's points, the default, are not independent of one another:
    for error bars of your own, or for single shots, pass `sampler=rd.Random()`. The other keywords
    are those of `expectation`. The result is pure.
    """
    keywords = Keywords(
        samples=samples,
        key=key,
        sampler=sampler,
        ode_tol=ode_tol,
        solver=solver,
        chunk_size=chunk_size,
    )
    sampler, options = sampler_from(keywords), run_options_from(keywords)
    is_even = sampler is None or (sampler.is_random and not isinstance(sampler, BlockSampler))
    rule = "be rd.Sobol() or Random(), whose points have equal weights"
    checks.require(is_even, "sampler", rule, type(sampler))
    with activity("compiling and following the trajectories"), exact_products():
        captured = captured_for(alpha, H)
        problem = pose(
            captured, alpha, Expectation(_moments, alpha), ts, ode_tol, solver, breaks=breaks
        )
        return run_for_points(problem, sampler, options)
