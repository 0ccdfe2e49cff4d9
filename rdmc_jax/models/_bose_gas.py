"""A Bose gas on a periodic grid: the Gross-Pitaevskii equation, with its Weyl corrections."""

import math
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Complex, Float

from .. import _checks as checks
from .._capture import (
    capture_scalar,
    on_device,
    on_host,
    promised_real,
    require_time_in_place,
    without_gradient,
    xp,
)
from .._core import AnyArray, Half, Numbers, PhaseFunction, Scalar
from .._physics import (
    MOST_MODES,
    MeanField,
    Mixing,
    OnSite,
    PlaneWaves,
    Split,
    State,
    Term,
    WavePacket,
    bogoliubov_state,
    coherent_modes,
    ground_state,
)
from ._amplitudes import Quadratures, particle_number
from ._grid import (
    Coefficient,
    Grid,
    GridCheck,
    InTime,
    OnGrid,
    coefficient,
    flat_at_edge,
    read,
    tabulated,
)

# A gas with components has them on a first axis.
_Field = Float[Array, "*components_and_grid"]
_Psi = Complex[Array, "*components_and_grid"]
_MOST_COMPONENTS = 16


class BoseGas(Quadratures):
    """The Weyl symbol of a gas's Hamiltonian. Make one with `bose_gas`.

    The mode of point j has z_j = psi(x_j) sqrt(cell). (p, q) hold the grid row by row, for one
    component after another.
    """

    grid: Grid
    g: Coefficient
    potential: Coefficient
    dispersion: _Field
    local: Callable[[_Field], Array] | None
    coupling: Coefficient | None = None
    source: Coefficient | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of psi: the number of any components, and then the grid's."""
        return self.dispersion.shape

    @property
    def constants(self) -> tuple[PhaseFunction, ...]:
        """The constants of the motion beside H, which the estimators use unasked."""
        return (particle_number,) if self.source is None else ()

    @property
    def positions(self) -> tuple[Float[AnyArray, "*grid"], ...]:
        """An array for each axis, with x = j * length / n."""
        return self.grid.positions

    @property
    def wavenumbers(self) -> tuple[Float[AnyArray, "*grid"], ...]:
        """An array for each axis, in the order of `momentum_occupations`, which is an FFT's."""
        return self.grid.wavenumbers

    def coherent_state(self, psi: OnGrid) -> WavePacket:
        """Make a condensate with vacuum noise.

        Args:
            psi: a number, an array or a function of position. The density is |psi|^2.

        Returns:
            A `WavePacket`.

        Example:
            >>> gas = rd.models.bose_gas(64, 20, g=0.01)
            >>> wave = gas.coherent_state(lambda x: 10 + np.cos(np.pi * x / 10))
        """
        return coherent_modes(self._modes_of("psi", psi), self.hbar)

    def ground_state(
        self, particles: Numbers, *, guess: OnGrid | None = None, t: ArrayLike = 0.0
    ) -> _Psi:
        """Find the psi that has the least Gross-Pitaevskii energy.

        It is complex, and real at its peak. Gradients reach all of the gas's numbers.

        Args:
            particles: their number, or one for each component if no coupling joins those.
            guess: a psi to descend from. Where there are several minima, as with vortices or
                domains, it decides which is found.
            t: the time at which a driven gas is read.

        Returns:
            psi, in the shape of the gas.

        Example:
            >>> gas = rd.models.bose_gas(64, 20, g=0.01, potential=lambda x: (x - 10) ** 2 / 2)
            >>> density = abs(gas.ground_state(2000)) ** 2
            >>> round(float(density.max()))
            482
        """
        start = None if guess is None else self._modes_of("guess", guess)
        z = ground_state(self._mean_field(t), particles, start)
        return on_device(on_host(z).reshape(self.shape) * on_host(self.grid.cell) ** -0.5)

    def bogoliubov_state(
        self, psi: OnGrid, temperature: ArrayLike = 0.0, *, t: ArrayLike = 0.0
    ) -> State:
        """Make a condensate whose noise is in its Bogoliubov modes.

        The condensate's own mode is coherent, and an empty component is in its vacuum.

        Args:
            psi: a minimum of the energy, as from `ground_state`. Any other is refused.
            temperature: in units of energy, so that k_B = 1.
            t: the time at which a driven gas is read.

        Returns:
            A `GaussianState`, up to 1,024 modes. A larger state keeps no matrix, and has no
            overlaps or frames.

        Example:
            >>> gas = rd.models.bose_gas(64, 20, g=0.01, potential=lambda x: (x - 10) ** 2 / 2)
            >>> warm = gas.bogoliubov_state(gas.ground_state(2000), temperature=5)
        """
        z = self._modes_of("psi", psi)
        return bogoliubov_state(self._mean_field(t), z, temperature, self.hbar)

    def psi(self, p: Half, q: Half) -> _Psi:
        """The field, whose mean is the order parameter."""
        return self._amplitudes(p, q) * self.grid.cell**-0.5

    def density(self, p: Half, q: Half) -> _Field:
        """Particles in unit volume: |psi|^2, less half a particle in each cell."""
        x = self._on_grid(p * p + q * q) * (0.5 / self.hbar)
        return (x - 0.5) * (1 / self.grid.cell)

    def momentum_occupations(self, p: Half, q: Half) -> _Field:
        """The number of particles in each plane wave."""
        return self._in_waves(p, q) * (0.5 / (self.hbar * self.grid.size)) - 0.5

    def __call__(self, p: Half, q: Half) -> Scalar:
        return self._energy(p, q, None)

    def split_form(self) -> Split:
        dispersion, hbar = on_host(self.dispersion), on_host(self.hbar)
        has_g = isinstance(self.g, InTime) or xp.any(on_host(self.g) != 0)
        interacts = xp.asarray(has_g | (self.local is not None))
        is_continuum = ~flat_at_edge(dispersion, self.grid.axes)
        check = GridCheck(self.hbar, interacts, is_continuum, self._with_components)
        terms: list[Term] = [OnSite(_held(self._on_site, self.g, self.potential))]
        if self.coupling is not None or self.source is not None:
            terms.append(Mixing(_held(self._mixing_matrix, self.coupling, self.source)))
        return Split((*terms, PlaneWaves(dispersion / hbar, bool(self._leading))), check)

    @property
    def _leading(self) -> tuple[int, ...]:
        return self.shape[: -len(self.grid.shape)]

    @property
    def _with_components(self) -> tuple[int, ...]:
        return (math.prod(self._leading), *self.grid.shape)

    def _energy(self, p: Half, q: Half, t: ArrayLike | None) -> Scalar:
        p, q = jnp.asarray(p, float), jnp.asarray(q, float)
        energy = jnp.sum(self.dispersion * self.momentum_occupations(p, q))
        energy += self._on_site((p * p + q * q) / 2, None, t)
        if self._leading and isinstance(self.g, InTime):
            energy += _promised_symmetric(self._as_matrix(read(self.g, self.grid, t)))
        if self.coupling is not None:
            coupling = self._coupling(t)
            vacuum = jnp.mean(jnp.trace(coupling).real) * (self.grid.size / 2)
            energy += _between(coupling, self._amplitudes(p, q)) - vacuum
        if self.source is not None:
            source = read(self.source, self.grid, t) * (2 * self.grid.cell / self.hbar) ** 0.5
            energy += jnp.sum(source.real * self._on_grid(q) + source.imag * self._on_grid(p))
        return energy

    def _on_site(self, actions: Half, _: Half | None, t: ArrayLike | None) -> Scalar:
        x, cell = self._on_grid(actions) * (1 / self.hbar), self.grid.cell
        g, potential = (read(each, self.grid, t) for each in (self.g, self.potential))
        if not self._leading:
            pairs = g / (2 * cell) * (x * x - 2 * x + 0.5)
            return jnp.sum(pairs + potential * (x - 0.5)) + self._local(x)
        g = self._as_matrix(g)
        g = (g + g.swapaxes(0, 1)) / (4 * cell)
        own = jnp.sum(g * np.eye(len(g)).reshape(g.shape[:2] + (1,) * (g.ndim - 2)), 1)
        linear = jnp.sum(potential * (x - 0.5) - own * (x - 0.25))
        return _pairs(g, x - 0.5) + linear + self._local(x)

    def _local(self, x: _Field) -> Scalar | float:
        cell = self.grid.cell
        return 0.0 if self.local is None else cell * jnp.sum(self.local(x / cell))

    def _as_matrix(self, values: Array) -> Array:
        """Give the same values to each pair of components, unless they have their own."""
        count, axes = self._with_components[0], len(self.grid.shape)
        return xp.broadcast_to(values, (count, count, *(values.shape[-axes:] or (1,) * axes)))

    def _coupling(self, t: ArrayLike | None) -> Array:
        values = (
            jnp.zeros((), complex) if self.coupling is None else read(self.coupling, self.grid, t)
        )
        matrix = self._as_matrix(values)
        if matrix.ndim == values.ndim:
            return matrix
        above = np.eye(len(matrix), k=1).reshape(*matrix.shape[:2], *[1] * (matrix.ndim - 2))
        return matrix * above + matrix.conj() * above.swapaxes(0, 1)

    def _mixing_matrix(self, _: Half, __: Half, t: ArrayLike | None) -> Array:
        """The matrix G of `Mixing`. Its last entry is the coupling's Weyl correction."""
        coupling, source = self._coupling(t), 0 if self.source is None else self.source
        source = read(source, self.grid, t) * (2 * self.grid.cell / self.hbar) ** 0.5  # type: ignore[arg-type]
        coupling, source = jnp.broadcast_arrays(coupling, source)
        corner = -jnp.trace(coupling)[None, None]
        above = jnp.concatenate([coupling / self.hbar, source[0][:, None]], 1)
        below = jnp.concatenate([source[:1].conj(), corner], 1)
        return jnp.concatenate([above, below]).reshape(len(above) + 1, len(above) + 1, -1)

    def _mean_field(self, t: ArrayLike) -> MeanField:
        t, shape = checks.scalar("t", t), self._with_components
        g, potential = (read(each, self.grid, t) for each in (self.g, self.potential))
        g, coupling, is_pumped = self._as_matrix(g) / (2 * self.grid.cell), self._coupling(t), False
        if self.source is not None:
            is_pumped = xp.any(read(self.source, self.grid, t) != 0)
        valid = checks.ensure(
            ~xp.asarray(is_pumped),
            lambda: (
                "source must be 0 for a ground state or a Bogoliubov state, which hold a fixed "
                "number of particles. Make the state with a gas that has no source."
            ),
        )

        def energy(imag: Half, real: Half) -> Scalar:
            x = (imag * imag + real * real).reshape(shape)
            total = jnp.sum(self.dispersion * self._in_waves(imag, real)) / self.grid.size
            total += jnp.sum(x * (_times(g, x) + potential)) + self._local(x.reshape(self.shape))
            if self.coupling is not None:
                total += _between(coupling, self._on_grid(real + 1j * imag))
            return total if valid is True else total * jnp.where(valid, 1, jnp.nan)

        links = (on_host(coupling) != 0).reshape(shape[0], shape[0], -1).any(2) + np.eye(shape[0])
        for _ in range(shape[0].bit_length()):  # Components may be linked by way of others.
            links = xp.sign(links @ links)
        waves, points = (on_host(each) * np.ones(shape) for each in (self.dispersion, potential))
        return MeanField(capture_scalar("H", energy, math.prod(shape)), waves, points, links)

    def _modes_of(self, name: str, psi: OnGrid) -> Complex[AnyArray, " components *grid"]:
        values = on_host(tabulated(name, psi, self.positions, self._leading, complex))
        return values * np.ones(self._with_components) * self.grid.cell**0.5

    def _in_waves(self, p: Half, q: Half) -> _Field:
        fields = jax.lax.complex(self._on_grid(q), self._on_grid(p))
        waves = jnp.fft.fftn(fields, axes=self.grid.axes)
        return waves.real**2 + waves.imag**2

    def _amplitudes(self, p: Half, q: Half) -> _Psi:
        return self._on_grid(q + 1j * p) * (2 * self.hbar) ** -0.5

    def _on_grid(self, values: Half) -> Array:
        size = math.prod(self.shape)
        checks.require(values.shape == (size,), "p and q", f"have length {size}", values.shape)
        return jnp.asarray(values, jnp.result_type(values, float)).reshape(self.shape)


class DrivenBoseGas(BoseGas):
    def __call__(self, p: Half, q: Half, t: ArrayLike) -> Scalar:  # type: ignore[override]
        return self._energy(p, q, t)


def _held(method: Callable[..., Array], *read: Coefficient | None) -> Callable[..., Array]:
    """Take the time from a method's parameters, unless something that it reads depends on it."""
    return method if any(isinstance(each, InTime) for each in read) else eqx.Partial(_still, method)


def _still(method: Callable[..., Array], p: Half, q: Half) -> Array:
    return method(p, q, None)


def _times(matrix: Array, fields: Array) -> Array:
    """Multiply the components at each point by a matrix. XLA fuses this, and not a contraction."""
    first, *rest = (matrix[:, c] * fields[c] for c in range(len(fields)))
    return sum(rest, first)


@jax.custom_jvp
def _pairs(g: Array, n: _Field) -> Scalar:
    """The sum of n g n over the points, for a symmetric g."""
    return jnp.sum(n * _times(g, n))


@partial(_pairs.defjvp, symbolic_zeros=True)
def _pairs_jvp(
    primals: tuple[Array, _Field], tangents: tuple[Array, _Field]
) -> tuple[Scalar, Scalar]:
    # Autodiff would add a pad for each component, and XLA would then not vectorise the step.
    (g, n), (dg, dn) = primals, tangents
    image, change = _times(g, n), jnp.zeros(())
    if not isinstance(dn, SymbolicZero):
        change += jnp.sum(dn * (2 * image))
    if not isinstance(dg, SymbolicZero):
        change += jnp.sum(n * _times(dg, n))
    return jnp.sum(n * image), change


def _promised_symmetric(g: Array) -> Scalar:
    """Return 0, in a form that has a run check the matrix at all its times."""
    size = jnp.sum(g * g)
    return promised_real(size + 1j * jnp.sum((g - g.swapaxes(0, 1)) ** 2)) - size


def _between(coupling: Array, z: _Psi) -> Scalar:
    return promised_real(jnp.sum(z.conj() * _times(coupling, z)))


def bose_gas(
    shape: Numbers,
    lengths: Numbers,
    g: OnGrid,
    potential: OnGrid = 0.0,
    mass: Numbers = 1.0,
    hbar: ArrayLike = 1.0,
    *,
    dispersion: OnGrid | None = None,
    local: Callable[[_Field], Array] | None = None,
    components: int | None = None,
    coupling: OnGrid | None = None,
    source: OnGrid | None = None,
) -> BoseGas:
    """Make a Bose gas on a periodic grid.

    H = integral of psi^+ (-hbar^2 grad^2 / 2m + potential) psi + (g / 2) psi^+ psi^+ psi psi.

    Args:
        shape: the number of points along each of 1 to 3 periodic axes, at most 2^18 in all.
        lengths: of the box; one number, or one for each axis. Points lie at x = j * length / n.
        g, potential: a number, an array of the grid's shape, or a function of position. That takes
            an array for each axis, as `lambda x, y:` does, or one point as a vector. It may take a
            last parameter `t`, or only that, and must then be written in JAX.
        mass, hbar: the mass of a particle, and the reduced Planck constant.
        dispersion: each plane wave's energy, in place of hbar^2 k^2 / 2m: a function of the
            wavenumber, or an array in the order of an FFT.
        local: a JAX function from |psi|^2 on the grid to an energy in unit volume, which is added.
            It is taken as a Weyl symbol, so no correction is made to it.
        components: the number of fields, which then lie on a first axis of psi and of the
            observables. `potential`, `mass`, `dispersion` and `source` may be lists, with an entry
            for each. `g` may be a symmetric matrix, and is otherwise the same for every pair.
        coupling: a Hermitian matrix C, which adds psi_a^+ C_ab psi_b. For two components one entry
            stands for C_01, which is hbar times half the Rabi frequency. It is given as `g` is.
        source: a coherent pump, which adds source psi^+ and its conjugate. It is given as
            `potential` is, and may be complex.

    Returns:
        A `BoseGas`. It is a Hamiltonian, and it also has its own states and observables.

    Example:
        >>> gas = rd.models.bose_gas(64, 20, g=0.01, potential=lambda x: (x - 10) ** 2 / 2)
        >>> alpha = gas.bogoliubov_state(gas.ground_state(2000), temperature=0)
        >>> alpha.dof
        64
    """
    grid, hbar = Grid(shape, lengths), checks.positive("hbar", hbar)
    leading: tuple[int, ...] = ()
    if components is not None:
        most = min(MOST_MODES // grid.size, _MOST_COMPONENTS)
        leading = (checks.whole_number("components", components, 1, most),)
    masses = checks.finite_array("mass", mass)
    rule = "be one number" + ", or one for each component" * bool(leading)
    checks.require(masses.shape in ((), leading), "mass", rule, mass)
    checks.require(xp.min(masses) > 0, "mass", "be positive", mass)
    if dispersion is None:
        squares = sum(k * k for k in grid.wavenumbers)
        dispersion = xp.tensordot(on_host(hbar) ** 2 / (2 * on_host(masses)), squares, 0)
        dispersion = dispersion * np.ones(leading + grid.shape)
    energies = on_host(tabulated("dispersion", dispersion, grid.wavenumbers, leading))
    checks.require(local is None or callable(local), "local", "be a function of |psi|^2", local)
    require_time_in_place("local", local, None, "only |psi|^2")
    rule = "be None unless `components` is 2 or more"
    checks.require(coupling is None or math.prod(leading) > 1, "coupling", rule, coupling)
    own = {
        "g": coefficient("g", g, grid, leading * 2),
        "potential": coefficient("potential", potential, grid, leading),
    }
    if coupling is not None:
        own["coupling"] = coefficient("coupling", coupling, grid, leading * 2, complex)
    if source is not None:
        own["source"] = coefficient("source", source, grid, leading, complex)
    for name in ("g", "coupling")[: bool(leading) + (coupling is not None)]:
        _require_hermitian(name, own[name], grid, leading[0])
    kind = DrivenBoseGas if any(isinstance(each, InTime) for each in own.values()) else BoseGas
    energies = checks.finite_array("dispersion", energies * np.ones(leading + grid.shape))
    return kind(hbar=hbar, grid=grid, dispersion=energies, local=local, **own)


def _require_hermitian(name: str, values: Coefficient, grid: Grid, count: int) -> None:
    """Check a matrix between the components. A run checks one that depends on time."""
    if jax.eval_shape(lambda t: read(values, grid, t), 0.0).ndim <= len(grid.shape):
        rule = f"be a matrix of {count} by {count} for more than two components"
        checks.require(name == "g" or count == 2, name, rule, "one entry")
    elif not isinstance(values, InTime):
        matrix = on_host(without_gradient(values))
        gap = xp.abs(matrix - matrix.conj().swapaxes(0, 1)).max()
        rule = "be symmetric" if name == "g" else "be Hermitian"
        checks.require(gap <= 1e-12 * xp.abs(matrix).max(), name, rule, matrix.squeeze())
