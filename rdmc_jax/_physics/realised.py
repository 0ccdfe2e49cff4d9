"""The starts of a disordered problem, whose first normals pick each trajectory's realisation."""

from typing import TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._capture import Realisations, Rule, filled, filled_by_lane, is_varied, with_own_numbers
from .._core import AnyArray, Lanes, Normals, PhaseSpace, Points
from .disorder import typical_normals
from .state import State

_Tree = TypeVar("_Tree")


class DisorderedState(State):
    """A state with the disorder of its whole problem. Its centre and its widths are typical ones.

    Attributes:
        rule: fills the templates of the system, the state and the quantity.
        turn: the matrices of a ranking, which turns the normals that are not mere signs.
    """

    rule: Rule
    template: State
    typical: State
    turn: tuple[Float[AnyArray, "continuous ranked"], ...] | None = None

    @classmethod
    def of(cls, rule: Rule, template: State) -> "DisorderedState":
        own = template
        if is_varied(template):
            own = filled(template, rule.at(typical_normals(rule.dims)[0]))
        return cls(own.p, own.q, own.hbar, rule, template, own)

    @property
    def space(self) -> PhaseSpace:
        return self.typical.space

    @property
    def sampled_dims(self) -> int:
        return self.rule.dims + self.typical.sampled_dims

    @property
    def signs(self) -> int:
        return self.typical.signs

    @property
    def is_costly(self) -> bool:
        return True

    @property
    def realisation_size(self) -> int:
        return self.rule.size

    @property
    def given_starts(self) -> int | None:
        return self.typical.given_starts

    def typical_of(self, template: _Tree) -> _Tree:
        return self.realisation_of(template, typical_normals(self.rule.dims)[0])

    def realisation_of(self, template: _Tree, normals: Float[AnyArray, " dims"]) -> _Tree:
        return filled(template, self.rule.at(normals)) if is_varied(template) else template

    def realised(self, normals: Normals, in_tails: bool = False) -> tuple[Points, Realisations]:
        if self.turn is not None:
            (left, right), (own, signs) = self.turn, jnp.split(normals, [len(self.turn[0])])
            normals = jnp.concatenate([own - left @ (right.T @ own), signs])
        ours, theirs = jnp.split(normals, [self.rule.dims])
        realisations = self.rule.for_lanes(ours)

        def points(state: State, normals: Normals) -> Points:
            return state.outliers(normals) if in_tails else state.points(normals)

        if not is_varied(self.template):
            return points(self.template, theirs), realisations
        states = filled_by_lane(self.template, realisations)
        each = with_own_numbers(lambda own, x: points(own, x[:, None])[:, 0], states, [1], 1)
        return each(theirs), realisations

    def points(self, normals: Normals) -> Points:
        return self.realised(normals)[0]

    def displacements(self, normals: Normals) -> Points:
        """Those of the typical realisation."""
        return self.typical.displacements(normals[self.rule.dims :])

    def in_widths(self, displacements: Points) -> Points:
        return self.typical.in_widths(displacements)

    def spreads(self) -> Array:
        return self.typical.spreads()

    def shape_parameters(self) -> dict[str, Array]:
        return self.typical.shape_parameters()

    def log_density(self, points: Points) -> Lanes:
        if is_varied(self.template):
            raise ValueError("gradient must be 'path' for a disordered state, but got 'score'.")
        return self.template.log_density(points)
