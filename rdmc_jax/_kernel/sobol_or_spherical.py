"""Sobol points and the spherical rule in one form, so that a pilot can pick between them."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from .._core import AnyArray, Count, Table
from .sampler import BlockSampler, Draw, Indices, Sampler
from .sobol import Sobol
from .spherical import Spherical
from .sums import Sums, Tally

_PILOT, _SOBOL, _SPHERICAL = range(3)
# In the pilot, each has half of the replicates.
_EACH = 8
_SOBOL_PILOT, _SPHERICAL_PILOT = 256, 512
_MOST_DIMS_ON_HOST = 256


class SobolOrSpherical(BlockSampler):
    """Either sampler or a pilot of both, whose trajectories all run in one compiled program."""

    mode: int = eqx.field(static=True, default=_PILOT)

    @classmethod
    def won_by(cls, spherical: bool) -> "SobolOrSpherical":
        return cls(_SPHERICAL if spherical else _SOBOL)

    def is_drawn_on_host(self, dims: int) -> bool:
        return self.mode == _PILOT and dims <= _MOST_DIMS_ON_HOST

    def best_rate(self, dims: int) -> float:
        return Sobol().best_rate(dims)

    def for_probing(self) -> Sampler:
        return self.won_by(False)

    def specialised(self) -> Sampler:
        return {_SOBOL: Sobol(), _SPHERICAL: Spherical()}.get(self.mode, self)

    @staticmethod
    def pilot_size(dims: int) -> int:
        return _SOBOL_PILOT + max(_SPHERICAL_PILOT, 2 * Spherical.block(dims))

    @staticmethod
    def with_sobol_rerun(pilot: Sums, run: Callable[[int], Sums]) -> Sums:
        """Run the Sobol half again, in a new frame. The spherical rule is alike in all frames."""
        again = run(_SOBOL_PILOT)
        total, weight = (
            np.concatenate([new[:, :_EACH], old[:, _EACH:]], 1)
            for new, old in zip(again.tally[:2], pilot.tally[:2], strict=True)
        )
        tally = pilot.tally._replace(total=total, weight=weight)
        return pilot._replace(tally=tally, failed=pilot.failed + again.failed)

    def block_in_use(self, dims: int) -> int:
        return Spherical.block(dims) if self.mode == _SPHERICAL else 1

    def usable(self, samples: int, dims: int) -> int:
        size = self.block_in_use(dims)
        return max(samples - samples % size, size)

    def replicate_of(self, index: Indices, dims: int) -> Indices:
        if self.mode == _PILOT:
            block = Spherical().replicate_of(index - _SOBOL_PILOT, dims)
            return jnp.where(index < _SOBOL_PILOT, index % _EACH, _EACH + block % _EACH)
        is_spherical = self.mode == _SPHERICAL
        return Spherical().replicate_of(index, dims) if is_spherical else index % self.replicates

    def draw(self, key: PRNGKeyArray, index: Indices, dims: int, samples: Count | int) -> Draw:
        if self.mode != _PILOT:
            return self.specialised().draw(key, index, dims, samples)
        half_of_the_scrambles = index // _EACH * self.replicates + index % _EACH
        early = Sobol().draw(key, half_of_the_scrambles, dims, samples)
        late = Spherical().draw(key, jnp.maximum(index - _SOBOL_PILOT, 0), dims, samples)
        return jax.tree.map(partial(jnp.where, index < _SOBOL_PILOT), early, late)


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
        unit = np.abs(tally.total).max((0, 1))  # Squares of SI values could underflow.
        sobol, spherical = (
            len(tally.total) * _variance(pilot, part, unit).sum(0)
            for part in (slice(_EACH), slice(_EACH, None))
        )
        floor = (np.finfo(sobol.dtype).eps * len(tally.total)) ** 2
        varies = sobol > 1e4 * floor
        ratios = sobol / np.maximum(spherical, floor)
        gain = np.sort(np.where(varies, ratios, np.inf))[np.maximum(varies.sum() - 1, 0) // 2]
    return np.where(np.isfinite(gain) & (gain > 0) & (pilot.failed == 0), gain, 1.0)
