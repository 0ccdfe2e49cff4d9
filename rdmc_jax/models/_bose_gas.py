"""A Bose gas on a periodic grid: the Gross-Pitaevskii equation, with its Weyl corrections."""

import inspect
import math
from collections.abc import Callable
from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from .. import _checks as checks
from .._core import (
    AccuracyWarning,
    AnyArray,
    Coordinates,
    Half,
    Numbers,
    PhaseFunction,
    Scalar,
    warn,
)
from .._states import MOST_MODES, WavePacket, coherent_modes
from .._system import OnSite, PlaneWaves, RangeCheck, Split
from .._tracing import is_traced, known, on_host, require_time_in_place, show, xp
from ._amplitudes import Quadratures, particle_number

_Field = Float[Array, "*grid"]
# Waves count as high beyond this share of the largest wavenumber, along any axis.
_HIGH = 0.75
_MOST_AT_HIGH_MOMENTA = 1e-3
_FEWEST_FOR_EACH_MODE = 1.0
OnGrid: TypeAlias = Numbers | Callable[..., Numbers]
_Axes = tuple[Float[AnyArray, "*grid"], ...]


class Grid(eqx.Module):
    lengths: Float[Array, " axes"]
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, shape: Numbers, lengths: Numbers) -> None:
        counts = np.array(shape, object, ndmin=1)
        checks.require(counts.shape in ((1,), (2,), (3,)), "shape", "have 1 to 3 axes", shape)
        self.shape = tuple(checks.whole_number("shape", count) for count in counts)
        checks.require(
            self.size <= MOST_MODES, "shape", f"give at most {MOST_MODES:,} points", shape
        )
        given = checks.vector("lengths", lengths)
        rule = f"be one number or one for each of the {len(counts)} axes"
        checks.require(len(given) in (1, len(counts)), "lengths", rule, given)
        checks.require(xp.min(given) > 0, "lengths", "be positive", given)
        self.lengths = checks.vector("lengths", on_host(given) * np.ones(len(counts)))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cell(self) -> Scalar:
        """The volume that each point stands for."""
        return on_host(self.lengths).prod() / self.size  # type: ignore[return-value]

    @property
    def positions(self) -> _Axes:
        lengths = on_host(self.lengths)
        return self._meshed([np.arange(n) * lengths[i] / n for i, n in enumerate(self.shape)])

    @property
    def wavenumbers(self) -> _Axes:
        lengths = on_host(self.lengths)
        turns = (np.fft.ifftshift(np.arange(n) - n // 2) for n in self.shape)
        return self._meshed([2 * np.pi * each / lengths[i] for i, each in enumerate(turns)])

    def _meshed(self, axes: list[AnyArray]) -> _Axes:
        return tuple(xp.meshgrid(*axes, indexing="ij"))

    def values(self, name: str, given: OnGrid, axes: _Axes, dtype: type = float) -> Array:
        """Return one number or the grid's shape, from either of those or a function of `axes`."""
        array = checks.finite_array(
            name, _tabulated(name, given, axes) if callable(given) else given, dtype
        )
        rule = f"be one number or have the grid's shape {self.shape}"
        checks.require(array.shape in ((), self.shape), name, rule, array.shape)
        return array


class BoseGas(Quadratures):
    """The Weyl symbol of a gas's Hamiltonian. Make one with `bose_gas`.

    The mode of point j has z_j = psi(x_j) sqrt(cell), and (p, q) hold the grid row by row.
    """

    grid: Grid
    g: Array
    potential: Array
    dispersion: _Field
    local: Callable[[_Field], Array] | None

    @property
    def constants(self) -> tuple[PhaseFunction, ...]:
        """The constants of the motion beside H, which the estimators use unasked."""
        return (particle_number,)

    @property
    def positions(self) -> tuple[Float[AnyArray, "*grid"], ...]:
        """An array for each axis, with x = j * length / n."""
        return self.grid.positions

    @property
    def wavenumbers(self) -> tuple[Float[AnyArray, "*grid"], ...]:
        """An array for each axis, in the order of `momentum_occupations`, which is an FFT's."""
        return self.grid.wavenumbers

    def coherent_state(self, psi: OnGrid) -> WavePacket:
        """The condensate `psi`, with |psi|^2 its density: a number, an array or a function."""
        values = on_host(self.grid.values("psi", psi, self.positions, complex))
        return coherent_modes(values * np.ones(self.grid.shape) * self.grid.cell**0.5, self.hbar)

    def psi(self, p: Half, q: Half) -> Complex[Array, "*grid"]:
        """The field, whose mean is the order parameter."""
        return self._amplitudes(p, q) * self.grid.cell**-0.5

    def density(self, p: Half, q: Half) -> _Field:
        """Particles in unit volume: |psi|^2, less half a particle in each cell."""
        x = self._on_grid(p * p + q * q) * (0.5 / self.hbar)
        return (x - 0.5) * (1 / self.grid.cell)

    def momentum_occupations(self, p: Half, q: Half) -> _Field:
        """The number of particles in each plane wave."""
        waves = jnp.fft.fftn(jax.lax.complex(self._on_grid(q), self._on_grid(p)))
        return (waves.real**2 + waves.imag**2) * (0.5 / (self.hbar * self.grid.size)) - 0.5

    def __call__(self, p: Half, q: Half) -> Scalar:
        p, q = jnp.asarray(p, float), jnp.asarray(q, float)
        kinetic = jnp.sum(self.dispersion * self.momentum_occupations(p, q))
        return kinetic + self._on_site((p * p + q * q) / 2)

    def split_form(self) -> Split:
        g, dispersion = on_host(self.g), on_host(self.dispersion)
        interacts = xp.any(g != 0) | (self.local is not None)
        check = GridCheck(self.hbar, interacts, ~_flat_at_edge(dispersion), self.grid.shape)
        return Split((OnSite(self._on_site), PlaneWaves(dispersion / on_host(self.hbar))), check)

    def _on_site(self, actions: Half) -> Scalar:
        x, cell = self._on_grid(actions) * (1 / self.hbar), self.grid.cell
        energy = jnp.sum(self.g / (2 * cell) * (x * x - 2 * x + 0.5) + self.potential * (x - 0.5))
        return energy if self.local is None else energy + cell * jnp.sum(self.local(x / cell))

    def _amplitudes(self, p: Half, q: Half) -> Complex[Array, "*grid"]:
        return self._on_grid(q + 1j * p) * (2 * self.hbar) ** -0.5

    def _on_grid(self, values: Half) -> Array:
        size = self.grid.size
        checks.require(values.shape == (size,), "p and q", f"have length {size}", values.shape)
        return jnp.asarray(values, jnp.result_type(values, float)).reshape(self.grid.shape)


def _flat_at_edge(dispersion: AnyArray) -> AnyArray:
    """Whether waves all but stop at the highest momenta, as in a lattice's band."""
    flat = xp.asarray(True)
    for axis, n in enumerate(dispersion.shape):
        speeds = xp.abs(xp.roll(dispersion, 1, axis) - dispersion)
        flat &= xp.take(speeds, n // 2, axis).max() <= 0.6 * speeds.max()
    return flat


def bose_gas(
    shape: Numbers,
    lengths: Numbers,
    g: OnGrid,
    potential: OnGrid = 0.0,
    mass: ArrayLike = 1.0,
    hbar: ArrayLike = 1.0,
    *,
    dispersion: OnGrid | None = None,
    local: Callable[[_Field], Array] | None = None,
) -> BoseGas:
    """H = integral of psi^+ (-hbar^2 grad^2 / 2m + potential) psi + (g / 2) psi^+ psi^+ psi psi.

    Args:
        shape: the number of points along each of 1 to 3 periodic axes, at most 2^18 in all.
        lengths: of the box; one number, or one for each axis. Points lie at x = j * length / n.
        g, potential: a number, an array of the grid's shape, or a function of position. That
            takes an array for each axis, as `lambda x, y:` does, or one point as a vector.
        dispersion: each plane wave's energy, in place of hbar^2 k^2 / 2m: a function of the
            wavenumber, or an array in the order of an FFT.
        local: a JAX function from |psi|^2 on the grid to an energy in unit volume, which is added.
            It is taken as a Weyl symbol, so no correction is made to it.
    """
    grid = Grid(shape, lengths)
    mass, hbar = checks.positive("mass", mass), checks.positive("hbar", hbar)
    if dispersion is None:
        squares = sum(k * k for k in grid.wavenumbers)
        dispersion = on_host(hbar) ** 2 / (2 * on_host(mass)) * squares
    energies = on_host(grid.values("dispersion", dispersion, grid.wavenumbers))
    checks.require(local is None or callable(local), "local", "be a function of |psi|^2", local)
    require_time_in_place("local", local, None, "only |psi|^2")
    return BoseGas(
        hbar,
        grid,
        grid.values("g", g, grid.positions),
        grid.values("potential", potential, grid.positions),
        checks.finite_array("dispersion", energies * np.ones(grid.shape)),
        local,
    )


class GridCheck(RangeCheck):
    """Warns when a gas's result depends on its grid."""

    hbar: Scalar
    interacts: Bool[AnyArray, ""]
    # False where the dispersion is a lattice's, whose highest momenta are as real as any.
    is_continuum: Bool[AnyArray, ""]
    shape: tuple[int, ...] = eqx.field(static=True)

    def readings(self, y: Coordinates) -> Float[Array, "2 lanes"]:
        """The sums of |z|^2 over all waves, and over the high ones."""
        axes = tuple(range(1, 1 + len(self.shape)))
        waves = jnp.fft.fftn((y.q + 1j * y.p).T.reshape(-1, *self.shape), axes=axes, norm="ortho")
        sizes = (waves.real**2 + waves.imag**2) / (2 * self.hbar)
        return jnp.stack([sizes.sum(axes), jnp.where(self._high(), sizes, 0).sum(axes)])

    def report(self, readings: Float[Array, "snapshots 2 lanes"], inflation: float) -> None:
        high, vacuum, pilots = self._high(), inflation / 2, readings.shape[-1]
        sums = np.asarray(readings).mean(-1) - vacuum * np.array([high.size, high.sum()])
        particles = sums[:, 0].max()  # A pump or a loss changes their number.
        if known(self.interacts) and particles < _FEWEST_FOR_EACH_MODE * high.size:
            warn(
                f"The result depends on the grid: it has about {max(particles, 0) / high.size:.1g} "
                "particles for each mode. The Wigner method adds half a particle of noise to each, "
                "and needs the real ones to outnumber those. Use fewer points, or a smaller box.",
                AccuracyWarning,
            )
        noise = 4 * vacuum * np.sqrt(high.sum() / pilots)
        present, at_edge = sums[np.argmax(sums[:, 1])]
        if known(self.is_continuum) and at_edge - noise > _MOST_AT_HIGH_MOMENTA * max(present, 0):
            warn(
                f"The result depends on the grid: {at_edge / max(present, at_edge):.2%} of the "
                "particles reach the highest quarter of its momenta, where waves are aliased. "
                "Use more points, and check that psi and the potential are smooth and periodic.",
                AccuracyWarning,
            )

    def _high(self) -> Bool[np.ndarray, "*grid"]:
        shares = np.meshgrid(*(2 * np.abs(np.fft.fftfreq(n)) for n in self.shape), indexing="ij")
        return np.max(shares, 0) > _HIGH


def _tabulated(name: str, function: Callable[..., Numbers], axes: _Axes) -> Numbers:
    """Tabulate a function that takes an array for each axis, or else one point as a vector."""
    require_time_in_place(name, function, None, "only the grid's coordinates")
    try:
        if len(axes) == 1 or not _takes_one_argument(function):
            whole = function(*axes)
            # One number may be a sum over what it took for the coordinates of a point.
            if np.ndim(cast(AnyArray, whole)) or len(axes) > 1:
                return whole
        points = xp.stack(axes, -1).reshape(-1, len(axes))
        values = _at_each(function, points)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"{name} must take an array for each of the {len(axes)} axes, or one point as a "
            f"vector, but {show(function)} raised {type(error).__name__}: {error}"
        ) from error
    rule = "return one number for each point"
    checks.require(values.size == len(points), name, rule, values.shape[1:])
    return values.reshape(axes[0].shape)


def _at_each(function: Callable[..., Numbers], points: AnyArray) -> AnyArray:
    if is_traced(points):
        return jnp.asarray(jax.vmap(function)(points))
    function(points[0])  # JAX would clamp an index that is out of range, and NumPy does not.
    try:
        return jnp.asarray(jax.vmap(function)(points))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        return np.array([function(point) for point in points])


def _takes_one_argument(function: Callable[..., Numbers]) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # Some that are built in have no signature.
        return False
    kinds = [each.kind for each in parameters if each.default is each.empty]
    positional = [kind for kind in kinds if kind < inspect.Parameter.VAR_POSITIONAL]
    return len(positional) == 1 and inspect.Parameter.VAR_POSITIONAL not in kinds
