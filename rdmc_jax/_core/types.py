"""Shapes that recur. Phase space has n = 2D dimensions, in (p, q) order.

A batch of trajectories lies along the last axis, whose entries are called lanes.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from jaxtyping import Array, Bool, Float, Int

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
Half: TypeAlias = Float[Array, " D"]
Point: TypeAlias = Float[Array, " n"]
Matrix: TypeAlias = Float[Array, "n n"]
Times: TypeAlias = Float[Array, " times"]
Lanes: TypeAlias = Float[Array, " lanes"]
Points: TypeAlias = Float[Array, "n lanes"]
# p and q stay apart while stepping: joining them in each step makes XLA ten times slower.
State: TypeAlias = tuple[Float[Array, "D lanes"], Float[Array, "D lanes"]]
Tangents: TypeAlias = tuple[Float[Array, "k D lanes"], Float[Array, "k D lanes"]]
PhaseFunction: TypeAlias = Callable[[Half, Half], Any]
