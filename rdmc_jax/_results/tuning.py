"""The result of tuning a packet."""

from typing import TYPE_CHECKING

import equinox as eqx
from jaxtyping import Array, Float

from .._core import PhaseFunction
from .._states import WavePacket

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Tuning(eqx.Module):
    """The best `packet` met, and the `losses` of the initial packet and after each step."""

    packet: WavePacket
    losses: Float[Array, " steps"]
    initial: WavePacket
    H: PhaseFunction = eqx.field(repr=False)

    def plot(self, ax: "Axes | None" = None, index: int = 0) -> "Axes":
        """The ellipses before and after, over the energy contours of degree of freedom `index`."""
        from ..plots import ellipses

        return ellipses(self.H, {"before": self.initial, "after": self.packet}, index=index, ax=ax)
