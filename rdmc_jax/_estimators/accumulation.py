"""The mean of an integral along each trajectory, or of a function of that integral."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import _checks as checks
from .._capture import TracedFunction, capture, capture_composed, is_rough, show, with_hbar
from .._core import AccuracyWarning, Description, Half, PhaseFunction, warn
from .._kernel import AverageOfIntegral, Columns, Integrand
from .._physics import State, as_entries, through_disorder, with_entries_added
from .._planning import Quantity, captured_observable

Then = Callable[[PyTree[Array]], PyTree[Array]]


class Accumulated(eqx.Module):
    """An observable that is an integral along the trajectory. Make one with `accumulated`."""

    g: PhaseFunction
    then: Then | None

    # What a call that needs a function of the point says of it.
    refusal: ClassVar[str] = "one from rd.accumulated, which only rd.expectation takes"


@through_disorder
def accumulated(g: PhaseFunction, then: Then | None = None) -> Any:
    """Make an observable that is the integral of g over time along each trajectory, from the start.

    The solver makes the integral at its own steps and to its own order, so one output time is
    enough. The step is chosen for the integral too.

    Args:
        g: a JAX function of the point, which may take `t`. It may return an array or a pytree, and
            may be complex.
        then: a JAX function that is applied to each trajectory's integral, before the mean is
            taken. The Wigner method's own error is measured only without one.

    Returns:
        An observable for `rd.expectation`.

    Example:
        >>> cavity = rd.lindblad(rd.models.harmonic(), rd.observables.mean_field)
        >>> emitted = rd.accumulated(rd.observables.occupations)
        >>> result = rd.expectation(cavity, rd.coherent_state(3.0), emitted, [10.0])
        >>> print(np.round(result.value))
        [[9.]]
    """
    checks.require(callable(g), "g", "be a function of the point", type(g))
    checks.require(then is None or callable(then), "then", "be a function of the integral", then)
    return Accumulated(g, then)


class Integral(Quantity):
    """The mean of the integral of f up to time t."""

    name: ClassVar[str] = "expectation"
    suits_groups: ClassVar[bool] = True

    f: TracedFunction

    def __init__(self, g: PhaseFunction, alpha: State) -> None:
        self.f = captured_observable("g", g, alpha)
        if is_rough(self.f):
            warn(
                "g may jump or have a kink as the point moves. No step is chosen for that, so its "
                "integral may err by up to a step's share each time. Round it off, with tanh say.",
                AccuracyWarning,
            )

    @property
    def accrual(self) -> TracedFunction:
        return self.f

    @property
    def outputs(self) -> PyTree[jax.ShapeDtypeStruct]:
        return self.f.outputs

    @property
    def functions(self) -> dict[str, TracedFunction]:
        return {"f": self.f}

    @property
    def options(self) -> Description:
        return {"accumulated": True}

    def why_unchecked(self, ts: np.ndarray) -> str | None:
        return None

    def integrand(self) -> Integrand:
        return AverageOfIntegral(None, Columns.of(self.outputs).width)

    def to_expand(self) -> Integrand | None:
        return self.integrand()

    def require_reducible(self, integrate_constants: bool, share: float | None) -> None:
        raise ValueError("method must be rd.Auto(), Aligned() or Full() for rd.accumulated.")


class FunctionOfIntegral(Integral):
    """The mean of a function of that integral."""

    suits_groups: ClassVar[bool] = False

    # It takes the integral's real numbers twice, as any captured function takes two arrays.
    then: TracedFunction
    # This one, of the point, tells it from another in a file.
    then_of_f: TracedFunction

    def __init__(self, g: PhaseFunction, then: Then, alpha: State) -> None:
        super().__init__(g, alpha)
        shapes = self.f.outputs

        def of_entries(entries: Half, _: Half) -> PyTree[Array]:
            zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
            return then(with_entries_added(zeros, entries))

        try:
            with with_hbar(alpha.hbar):
                self.then = capture("then", of_entries, jax.eval_shape(as_entries, shapes).size)
                self.then_of_f = capture_composed("then", then, self.f)
        except (TypeError, ValueError) as error:  # Its own message speaks of p and q.
            cause = error.__cause__ or error
            raise type(error)(
                f"then must be a JAX function of what g returns, but {show(then)} raised "
                f"{type(cause).__name__}: {str(cause).partition(chr(10))[0]}"
            ) from cause
        checks.require(Columns.of(self.outputs).width, "then", "return at least one number", then)

    @property
    def outputs(self) -> PyTree[jax.ShapeDtypeStruct]:
        return self.then.outputs

    @property
    def functions(self) -> dict[str, TracedFunction]:
        return {"f": self.f, "then": self.then_of_f}

    def why_unchecked(self, ts: np.ndarray) -> str:
        return "`then` makes a function of many times, whose operators have an order too"

    def integrand(self) -> Integrand:
        return AverageOfIntegral(self.then, Columns.of(self.outputs).width)

    def to_expand(self) -> None:
        return None


def integral_of(f: Accumulated, alpha: State) -> Quantity:
    return Integral(f.g, alpha) if f.then is None else FunctionOfIntegral(f.g, f.then, alpha)
