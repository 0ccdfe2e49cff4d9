"""Quantum amplitudes, by Herman and Kluk's propagator."""

import dataclasses
from typing import ClassVar, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import _checks as checks
from .._capture import (
    TracedFunction,
    as_numpy,
    on_host,
    on_host_if_short,
    require_hessian,
    values,
    xp,
)
from .._core import (
    Condition,
    Numbers,
    PhaseFunction,
    Times,
    activity,
    as_coordinates,
)
from .._kernel import (
    Dynamics,
    FrozenGaussians,
    HermanKluk,
    Integrand,
    Periods,
    Sampler,
    Sobol,
    ThawedGaussian,
    Turning,
    checked_periods,
    frozen_gaussians,
    require_continuous_force,
)
from .._physics import (
    Gaussian,
    Starts,
    State,
    System,
    WavePacket,
    Widened,
    as_packet,
    extremes,
    probe_normals,
    require_room_for_matrix,
)
from .._planning import Quantity, Route, Sampling, fitted_to_phase
from .._reduction import Reduction, ReductionOptions, amplitude_routes
from .._results import Band, BiasTest, Comparison, Estimate, measure_amplitude_bias
from .._running import Keywords
from .pipeline import estimate
from .transport_coefficients import TwoStates

# The starts' covariance over that of Husimi's density. A late return's variance is least at 2, and
# at 1 its weights have heavy tails. An early one's is least at 1.
_WIDENING = 1.5
# The phase's rounding, in radians, is warned of above the first, and refused above the second.
_BLURRED, _BLURRED_OUT = 1e-3, 0.1
_ENERGY_PROBES, _MATRICES_IN_A_PILOT = 256, 128


class _Fitted(NamedTuple):
    gaussians: FrozenGaussians
    turning: Turning
    band: Band


class Amplitude(TwoStates):
    """The complex <beta|alpha(t)>. With no `beta` it is an autocorrelation."""

    name: ClassVar[str] = "amplitude"
    has_heavy_tails: ClassVar[bool] = True
    suits_disorder: ClassVar[bool] = False
    reduced_sampler: ClassVar[Sampler] = Sobol(8)  # Longer sequences resolve thin returns sooner.
    bias_remedy: ClassVar[str] = "lower its `share`, to 0.03 say"

    alpha: WavePacket
    beta: WavePacket | None
    # `with_turning` fills this in, once the pilots have run.
    fitted: _Fitted = None  # type: ignore[assignment]

    @property
    def outputs(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((), np.complex128)

    @property
    def states(self) -> dict[str, State]:
        return {} if self.beta is None else {"beta": self.beta}

    @property
    def band(self) -> Band:
        return self.fitted.band

    def require_suits(self, system: System, alpha: State, ts: Times) -> Condition:
        if system.is_open:
            raise ValueError(
                f"H must be a Hamiltonian for an {self.name}, but got rd.lindblad, under which no "
                "state stays pure. rd.transport and rd.correlation take it."
            )
        if system.stages:
            raise ValueError(
                f"H must be one Hamiltonian for an {self.name}, but got rd.sequence, which keeps "
                "no phase. Write its stages as H(p, q, t), or use rd.transport."
            )
        require_hessian("H", system.H, f", since an {self.name} needs the stability matrix.")
        require_room_for_matrix(2 * alpha.dof, _MATRICES_IN_A_PILOT)
        return self.require_comparable(system.H, self.alpha, self.beta or self.alpha, ts, reach=2)

    def suited_to(self, system: System) -> tuple[Quantity, System]:
        return self, dataclasses.replace(system, split=None)  # Exact flows keep no action.

    def pilot_state(self, alpha: State) -> State:
        return _widened(self.alpha, _WIDENING)

    def refined(self, dynamics: Dynamics, alpha: State, ts: Times) -> tuple[Dynamics, Turning]:
        with activity("compiling, and fitting the step to the phase"):
            return fitted_to_phase(dynamics, self.pilot_state(alpha), extremes(ts), alpha.hbar)

    def with_turning(self, turning: Turning | None, system: System, alpha: State) -> Quantity:
        assert turning is not None
        gaussians = frozen_gaussians(self.alpha, self.beta, self.periods, turning.metric)
        return dataclasses.replace(self, fitted=_Fitted(gaussians, turning, _band(system.H, alpha)))

    def require_followed(self, dynamics: Dynamics) -> Condition:
        rounding = self.fitted.turning.rounding
        smooth = require_continuous_force(dynamics.kinked, f"an {self.name}")

        def cause() -> str:
            return (
                f"its rounding is {as_numpy(rounding):.1g} radians. Shorten ts, take any large "
                "constant off H, or use rd.transport, which needs no phase"
            )

        has_phase = checks.ensure(
            ~xp.greater_equal(rounding, _BLURRED_OUT),
            lambda: f"The action over hbar must keep its phase, but {cause()}.",
        )
        is_blurred = xp.greater_equal(rounding, _BLURRED)
        checks.warn_if(is_blurred, lambda: f"The action over hbar is inaccurate: {cause()}.")
        return smooth & has_phase

    def integrand(self, variance: float = 1.0) -> Integrand:
        return HermanKluk(self.fitted.gaussians, self.fitted.turning.stretch, variance)

    def sampling(self, starts: Starts, score: State | None, plain: bool) -> Sampling:
        variance = 1.0 if plain else _WIDENING
        score = score and _widened(self.alpha, variance)
        return Sampling(Widened(starts, 2 * variance), self.integrand(variance), score)

    def linear_integrand(self, alpha: Gaussian) -> Integrand:
        return ThawedGaussian(self.fitted.gaussians, self.fitted.turning.stretch)

    def require_reducible(self, integrate_constants: bool, share: float | None) -> None:
        rule = "be False for an amplitude"
        checks.require(not integrate_constants, "integrate_constants", rule, True)

    def bias_in(self, comparison: Comparison, alpha: State) -> BiasTest:
        return measure_amplitude_bias(comparison, self.name)

    def reduced_routes(self, reduction: Reduction, options: ReductionOptions) -> list[Route]:
        return amplitude_routes(
            reduction, options, self.fitted.gaussians, self.fitted.turning.stretch
        )


class Autocorrelation(Amplitude):
    name: ClassVar[str] = "autocorrelation"


def _widened(alpha: WavePacket, variance: float) -> State:
    """Return Husimi's density, which is Wigner's at twice the hbar, with `variance` times that."""
    hbar = checks.positive("hbar", 2 * variance * on_host(alpha.hbar))
    return eqx.tree_at(lambda packet: packet.hbar, alpha, hbar).prepared()


@on_host_if_short
def _band(H: TracedFunction, alpha: State) -> Band:
    normals = probe_normals(_ENERGY_PROBES, 2 * alpha.dof).T
    energies = values(H.at(0), as_coordinates(alpha.points(jnp.hstack([normals, -normals]))))
    centre = jax.lax.stop_gradient((jnp.nanmean(energies), jnp.nanstd(energies)))
    return Band(alpha.hbar, *centre)


def amplitude(
    H: PhaseFunction,
    alpha: Gaussian,
    beta: Gaussian,
    ts: Numbers,
    *,
    periods: Periods = None,
    **settings: Unpack[Keywords],
) -> Estimate:
    """Estimate the complex <beta|alpha(t)>, by Herman and Kluk's semiclassical propagator.

    It has interference, and so revivals. It is exact for a quadratic H, and otherwise errs at the
    first order in hbar. The frozen Gaussians have alpha's shape, and each packet's phase is 0 at
    its own centre. In chaos the noise grows exponentially: an eager call warns of the time from
    which it exceeds the signal, which is the result's `noisy_after`.

    Each state is a packet or another pure Gaussian, such as a thermal state at a temperature of 0.
    `Reduced` has far less noise, and a bias that its `share` lowers.

    Args:
        H: the Hamiltonian, which may take a time `t`.
        alpha: the initial state.
        beta: the Gaussian state to project onto.
        ts: the output times.
        periods: marks the coordinates that are angles. It has an entry for each q, which is its
            period or None.
        **settings: the keywords of `rd.expectation`.

    Returns:
        An `Estimate` whose value is complex, with an entry for each time.

    Example:
        >>> alpha, beta = rd.WavePacket(p=0, q=1), rd.WavePacket(p=0, q=-1)
        >>> a = rd.amplitude(rd.models.harmonic(), alpha, beta, [np.pi])
        >>> print(np.round(a.value.imag, 4))
        [-1.]
    """
    packet = as_packet("alpha", alpha)
    quantity = Amplitude(checked_periods(periods, packet.dof), packet, as_packet("beta", beta))
    return estimate(H, packet, quantity, ts, settings)


def autocorrelation(
    H: PhaseFunction,
    alpha: Gaussian,
    ts: Numbers,
    *,
    periods: Periods = None,
    **settings: Unpack[Keywords],
) -> Estimate:
    """Estimate the complex <alpha|alpha(t)>, which is the `amplitude` from alpha to itself.

    Its `spectrum` has a line at each level that alpha fills.

    Args:
        H: the Hamiltonian, which may take a time `t`.
        alpha: a packet, or another pure Gaussian.
        ts: the output times.
        periods: marks the coordinates that are angles. It has an entry for each q, which is its
            period or None.
        **settings: the keywords of `rd.expectation`.

    Returns:
        An `Estimate` whose value is complex, with an entry for each time.

    Example:
        >>> a = rd.autocorrelation(rd.models.harmonic(), rd.WavePacket(p=0, q=1), [2 * np.pi])
        >>> print(np.round(a.value.real, 4))
        [-1.]
    """
    packet = as_packet("alpha", alpha)
    quantity = Autocorrelation(checked_periods(periods, packet.dof), packet, None)
    return estimate(H, packet, quantity, ts, settings)
