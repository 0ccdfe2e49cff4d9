"""Sobol points and the spherical rule in one program, so that a pilot can pick between them."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from .._capture import known, xp
from .._core import AnyArray, Count, Table
from .sampler import BlockSampler, Draw, Indices, Sampler
from .sobol import Sobol
from .spherical import Spherical
from .sums import Sums, Tally

_PILOT, _SOBOL, _SPHERICAL = range(3)
# In the pilot, each has half of the replicates.
_EACH = 8
_SOBOL_PILOT, _SPHERICAL_PILOT = 256, 512


class SobolOrSpherical(BlockSampler):
    """Either of the two samplers. The choice is a value, so nothing compiles twice."""

    mode: Int[AnyArray, ""] = dataclasses.field(default_factory=lambda: np.asarray(_PILOT))

    @classmethod
    def won_by(cls, spherical: ArrayLike) -> "SobolOrSpherical":
        return cls(xp.where(spherical, _SPHERICAL, _SOBOL))

    def best_rate(self, dims: int) -> float:
        return Sobol().best_rate(dims)

    def for_probing(self, shares_program: bool) -> Sampler:
        return self.won_by(False) if shares_program else Sobol()

    def specialised(self) -> Sampler:
        return {_SOBOL: Sobol(), _SPHERICAL: Spherical()}.get(int(self.mode), self)

    @staticmethod
    def pilot_size(dims: int) -> int:
        return _SOBOL_PILOT + max(_SPHERICAL_PILOT, 2 * Spherical.block(dims))

    @staticmethod
    def with_sobol_rerun(pilot: Sums, run: Callable[[int], Sums]) -> Sums:
        """Run the Sobol half again, in a new frame. The spherical rule is alike in all frames."""
        again = run(_SOBOL_PILOT)
        total, weight = (
            xp.concatenate([new[:, :_EACH], old[:, _EACH:]], 1)
            for new, old in zip(again.tally[:2], pilot.tally[:2], strict=True)
        )
        tally = pilot.tally._replace(total=total, weight=weight)
        return pilot._replace(tally=tally, failed=pilot.failed + again.failed)

    def block_in_use(self, dims: int) -> Int[AnyArray, ""]:
        return xp.where(self.mode == _SPHERICAL, Spherical.block(dims), 1)

    def usable(self, samples: int, dims: int) -> int:
        size = int(known(self.block_in_use(dims)) or 1)
        return max(samples - samples % size, size)

    def _own_numbers(self, index: Indices) -> tuple[AnyArray, Indices]:
        """Whether each point is the spherical rule's, and its number under its own sampler."""
        pilot, late = self.mode == _PILOT, index >= _SOBOL_PILOT
        half_of_the_scrambles = index // _EACH * self.replicates + index % _EACH
        in_pilot = jnp.where(late, index - _SOBOL_PILOT, half_of_the_scrambles)
        return jnp.where(pilot, late, self.mode == _SPHERICAL), jnp.where(pilot, in_pilot, index)

    def replicate_of(self, index: Indices, dims: int) -> Indices:
        spherical, own = self._own_numbers(index)
        block = Spherical().replicate_of(own, dims)
        block = jnp.where(self.mode == _PILOT, _EACH + block % _EACH, block)
        return jnp.where(spherical, block, own % self.replicates)

    def draw(self, key: PRNGKeyArray, index: Indices, dims: int, samples: Count | int) -> Draw:
        spherical, own = self._own_numbers(index)
        blank = Draw(jnp.zeros((dims, len(index))), jnp.ones(len(index)))
        draws = (
            lax.cond(mine.any(), lambda s=sampler: s.draw(key, own, dims, samples), lambda: blank)
            for sampler, mine in ((Spherical(), spherical), (Sobol(), ~spherical))
        )
        return jax.tree.map(lambda a, b: jnp.where(spherical, a, b), *draws)


def _variance(pilot: Sums, part: slice, unit: ArrayLike = 1.0) -> Table:
    """The variance for one point of the sampler that has these replicates."""
    tally = pilot.tally
    own = Tally(tally.total[:, part] / unit, tally.weight[:, part], tally.scatter)
    return (pilot._replace(tally=own).deviations() ** 2).sum(1) * own.weight.sum(1, keepdims=True)


def spherical_variance(pilot: Sums) -> Table:
    with np.errstate(all="ignore"):
        return _variance(pilot, slice(_EACH, None))


def spherical_gain(pilot: Sums) -> Float[AnyArray, ""]:
    """Sobol's variance over the spherical rule's, for as many trajectories, in their joint pilot.

    It is the median over the numbers observed, so neither their units matter, nor one that a rule
    gets exactly. It is 1 if the pilot cannot tell.
    """
    tally = pilot.tally
    with np.errstate(all="ignore"):
        unit = xp.abs(tally.total).max((0, 1))  # Squares of SI values could underflow.
        sobol, spherical = (
            len(tally.total) * _variance(pilot, part, unit).sum(0)
            for part in (slice(_EACH), slice(_EACH, None))
        )
        floor = (np.finfo(sobol.dtype).eps * len(tally.total)) ** 2
        varies = sobol > 1e4 * floor
        ratios = sobol / xp.maximum(spherical, floor)
        gain = xp.sort(xp.where(varies, ratios, np.inf))[xp.maximum(varies.sum() - 1, 0) // 2]
    return xp.where(xp.isfinite(gain) & (gain > 0) & (pilot.failed == 0), gain, 1.0)
