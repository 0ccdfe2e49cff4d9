"""What a trajectory adds to an expectation value when nothing is integrated beforehand."""

from .._core import PhaseFunction
from .._sampling import Chunk, Followed, Integrand
from .._tracing import evaluate, stacked


class Average(Integrand):
    """f at the trajectory's end."""

    f: PhaseFunction

    def __call__(self, chunk: Chunk) -> Followed:
        return chunk.follow(lambda y, alive, _: chunk.tally(evaluate(self.f, stacked(y)), alive))
