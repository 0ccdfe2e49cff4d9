"""What a trajectory adds to an expectation value when nothing is integrated beforehand."""

from .._sampling import Chunk, Columns, Integrand, Observer
from .._tracing import TracedFunction, evaluate, stacked


class Average(Integrand):
    """f at the trajectory's end."""

    f: TracedFunction

    @property
    def width(self) -> int:
        return Columns.of(self.f.outputs).width

    def observer(self, chunk: Chunk) -> Observer:
        return lambda y, alive, _: chunk.tally(evaluate(self.f, stacked(y)), alive)
