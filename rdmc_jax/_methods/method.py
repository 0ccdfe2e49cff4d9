"""The three ways to estimate an integral over a packet."""

from typing import Any

import equinox as eqx

from .. import _checks as checks
from .._core import PhaseFunction
from .._dynamics import as_constants
from .._frames import Frame, Wishes


class Method(eqx.Module):
    """Methods hold no leaves, so they pass through jit as they are."""

    def describe(self) -> dict[str, Any]:
        """The options as plain data."""
        options = {name: value for name, value in vars(self).items() if name != "constants"}
        if isinstance(frame := options.get("frame"), Frame):
            options["frame"] = [flags.tolist() for flags in frame.layout]
        return {"name": type(self).__name__, **options}


class Full(Method):
    """Sample all 2D directions. Unbiased."""


class Aligned(Method):
    """Sample all 2D directions, giving the best Sobol coordinates to the frame's sampled ones.

    Unbiased. `constants` are conserved functions I(p, q) beside H.
    """

    constants: tuple[PhaseFunction, ...] = eqx.field(static=True)

    def __init__(self, constants: Any = ()) -> None:
        self.constants = as_constants(constants)


class Reduced(Method):
    """Sample the expanding directions and the constants' gradients, and integrate the rest.

    It linearises, and so has a bias that its standard error does not show.

    Args:
        constants: conserved, commuting functions I(p, q) beside H.
        integrate_constants: for transport, integrate over the energy too and sum over recurrences.
            With D independent constants nothing is sampled.
        frame: "numeric"; "paper" for the coordinates of homogeneous constants; or the result of
            `find_frame`, which fixes the choices that depend on values so that jit knows them.
        linear_tol: integrate a direction whose motion three widths out stays within this many
            widths of linear. Raise it to take in those that are too weakly unstable to matter.
        sampled_dims: sample exactly this many: gradients first, then by rate of expansion.
        carry: whether transport carries tangents along each trajectory. By default it does unless
            a return probability's integrated directions all contract or follow a flow.
    """

    constants: tuple[PhaseFunction, ...] = eqx.field(static=True)
    integrate_constants: bool = eqx.field(static=True)
    frame: str | Frame = eqx.field(static=True)
    linear_tol: float = eqx.field(static=True)
    sampled_dims: int | None = eqx.field(static=True)
    carry: bool | None = eqx.field(static=True)

    def __init__(
        self,
        constants: Any = (),
        integrate_constants: bool = False,
        *,
        frame: str | Frame = "numeric",
        linear_tol: float = 1e-3,
        sampled_dims: int | None = None,
        carry: bool | None = None,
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
        if sampled_dims is not None:
            sampled_dims = checks.whole_number("sampled_dims", sampled_dims, 0)
            free = frame == "numeric" and not integrate_constants
            rule = "be None with integrate_constants, or with a frame other than 'numeric'"
            checks.require(free, "sampled_dims", rule, sampled_dims)
        self.sampled_dims = sampled_dims

    @property
    def paper_frame(self) -> bool:
        return self.frame == "paper"

    def wishes(self, dof: int, exact_if_linear: bool) -> Wishes:
        """`exact_if_linear`: the integral along a direction of linear motion has no error."""
        if self.sampled_dims is not None:
            checks.whole_number("sampled_dims", self.sampled_dims, 0, 2 * dof)
        return Wishes(
            linear_tol=self.linear_tol if exact_if_linear and not self.paper_frame else None,
            integrate_constants=self.integrate_constants,
            sampled_dims=self.sampled_dims,
            paper_frame=self.paper_frame,
        )
