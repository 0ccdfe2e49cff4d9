"""A transport coefficient, with G carried along each trajectory."""

from jaxtyping import Array, Float

from .._core import LaneFlags, Scalar, Stacked
from .._dynamics import Flow, Linearised
from .._sampling import Chunk, Integrand, Observer, Tally
from .._states import FactoredGaussian
from .._tracing import repeat, stacked
from .overlap import tally_overlaps
from .sliding import STEPS_BETWEEN_SLIDES, SlidingTangents

_Carried = tuple[Stacked, SlidingTangents]


class CarriedOverlap(Integrand):
    """The overlap at each output time, linearised about the trajectory itself."""

    beta: FactoredGaussian
    start: Float[Array, "n sampled"]
    spread: Float[Array, "n integrated"]

    @property
    def tangents(self) -> int:
        return self.start.shape[1] + self.spread.shape[1]

    def observer(self, chunk: Chunk) -> Observer:
        def observe(state: _Carried, alive: LaneFlags, _: None) -> Tally:
            y, sliding = stacked(state[0]), state[1]
            left = sliding.residuals(self.beta, chunk.normals, y)
            return tally_overlaps(chunk, left.overlap(left.offset), alive)

        return observe

    def begin(self, chunk: Chunk) -> _Carried:
        return chunk.departure, SlidingTangents.at_start(self.start, self.spread, chunk.lanes)

    def points(self, state: _Carried) -> Stacked:
        return state[0]

    def advance(self, flow: Flow, state: _Carried, duration: Scalar) -> _Carried:
        # Sliding often keeps the expanding part from swamping the rest, however long the run.
        blocks = -(-flow.steps_for(duration) // STEPS_BETWEEN_SLIDES)

        def block(state: _Carried) -> _Carried:
            y, sliding = state
            moved = flow.advance_tangents(Linearised(y, sliding.tangents), duration / blocks)
            return moved.y, sliding._replace(tangents=moved.tangents).slid(self.beta)

        return repeat(block, blocks, state)
