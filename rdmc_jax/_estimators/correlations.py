"""Correlations between two times, in order and out of it."""

from typing import ClassVar, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .. import _checks as checks
from .._capture import (
    TracedFunction,
    degree,
    is_traced,
    known,
    may_jump,
    on_host,
    on_host_if_short,
    require_forward_mode,
    require_gradient,
    require_hessian,
    without_gradient,
    xp,
)
from .._core import (
    AccuracyWarning,
    AnyArray,
    Condition,
    Description,
    Flag,
    Numbers,
    PhaseFunction,
    Scalar,
    Times,
    joined,
    warn,
)
from .._kernel import (
    CubicProduct,
    Dynamics,
    Integrand,
    OrderedProduct,
    Product,
    ProductWithOrigin,
    SolvedProduct,
    SquaredBracket,
    products,
    require_continuous_force,
)
from .._physics import Gaussian, State, System, SystemArgument, probe_normals, through_disorder
from .._planning import Quantity, captured_observable
from .._results import Estimate
from .._running import Keywords
from .pipeline import estimate, start_from

_PROBES = 16
# Each number of g takes a tangent in an ordered correlation.
_MOST_ORDERED = 2**8


class _OfTwoTimes(Quantity):
    f: TracedFunction
    g: TracedFunction

    def __init__(self, f: PhaseFunction, g: PhaseFunction, alpha: State, origin: ArrayLike) -> None:
        self.f = captured_observable("f", f, alpha)
        self.g = captured_observable("g", g, alpha).at(origin)

    @property
    def functions(self) -> dict[str, TracedFunction]:
        return {"f": self.f, "g": self.g}


class Correlation(_OfTwoTimes):
    """The mean of f at time t times g at the origin."""

    name: ClassVar[str] = "correlation"
    suits_groups: ClassVar[bool] = True

    are_conjugates: Flag
    given_origin: Scalar | None
    # The origin as the engine counts it, or None if g is measured on the starts themselves.
    delay: Scalar | None
    # This is None unless the product is ordered, which takes the commutator too.
    hbar: Scalar | None

    def __init__(
        self,
        f: PhaseFunction,
        g: PhaseFunction,
        alpha: State,
        start: ArrayLike = 0.0,
        origin: Scalar | None = None,
        ordered: bool = False,
    ) -> None:
        super().__init__(f, g, alpha, time := start if origin is None else origin)
        delay = checks.scalar("origin", xp.subtract(time, start))
        is_start = origin is None or (not is_traced(delay) and known(delay) == 0)
        self.given_origin, self.delay = (None, None) if is_start else (origin, delay)
        self.hbar = alpha.hbar if ordered else None
        if ordered:
            self.delay, size = delay, sum(leaf.size for leaf in jax.tree.leaves(self.g.outputs))
            rule = f"return at most {_MOST_ORDERED} numbers with ordered=True"
            checks.require(size <= _MOST_ORDERED, "g", rule, size)
            require_forward_mode("f", self.f, "; a commutator takes its derivative.")
            require_gradient("g", self.g)
            rule = "not jump with ordered=True, since a commutator takes their derivatives"
            checks.require(not (may_jump(self.f) or may_jump(self.g)), "f and g", rule, (f, g))
        try:
            jax.eval_shape(products, self.f.outputs, self.g.outputs)
        except (TypeError, ValueError) as error:
            ours, theirs = (
                jax.tree.map(lambda leaf: leaf.shape, each.outputs) for each in (self.f, self.g)
            )
            raise ValueError(
                f"f and g must return what can be multiplied entry by entry, but their shapes are "
                f"{ours} and {theirs}. For every pair of entries, give f's a new last axis."
            ) from error
        self.are_conjugates = _are_conjugates(
            *jax.lax.stop_gradient((self.f.at(time), self.g, alpha.prepared()))
        )

    @property
    def origin(self) -> Scalar | None:
        return self.given_origin

    @property
    def options(self) -> Description:
        origin = {} if self.given_origin is None else {"origin": float(self.given_origin)}
        return origin if self.hbar is None else {**origin, "ordered": True}

    def stops(self, ts: Times) -> Times:
        return ts if self.delay is None else checks.times(xp.append(ts, self.delay))

    def require_suits(self, system: System, alpha: State, ts: Times) -> Condition:
        is_after: Condition = True
        if self.hbar is not None:
            require_hessian("H", system.H, ", since a commutator needs the stability matrix.")
            times = on_host(ts)
            is_after = checks.ensure(
                xp.all((times >= times[-1]) & (times[-1] >= 0)),
                lambda: (
                    "ts must follow the origin with ordered=True, and that must follow `start`."
                ),
            )
        if self.delay is None or not (system.is_open or system.stages):
            return is_after
        rule = "not come before `start` with rd.lindblad or rd.sequence, which cannot be run back"
        return is_after & checks.require(
            on_host(self.delay) >= 0, "origin", rule, self.given_origin
        )

    def require_followed(self, dynamics: Dynamics) -> Condition:
        return self.hbar is None or require_continuous_force(dynamics.kinked, "a commutator")

    def suited_to(self, system: System) -> tuple[Quantity, System]:
        if self.delay is not None or not system.kicks:
            return self, system
        now = checks.scalar("origin", 0.0)  # g is measured after any kicks that come at the start.
        return eqx.tree_at(lambda own: own.delay, self, now, is_leaf=lambda x: x is None), system

    def is_solvable(self, ts: Times) -> Condition:
        if self.delay is None:
            return True
        delay = on_host(without_gradient(self.delay))
        return (delay == 0) | (delay > 0) & xp.all(on_host(without_gradient(ts)) >= delay)

    def solved_integrand(self) -> Integrand:
        delay = checks.scalar("origin", 0.0) if self.delay is None else self.delay
        return SolvedProduct(self.f, self.g, delay, checks.scalar("hbar", 1), self.hbar is not None)

    @property
    def is_conjugate_pair(self) -> Flag:
        return self.are_conjugates

    @property
    def outputs(self) -> PyTree[jax.ShapeDtypeStruct]:
        shapes = jax.eval_shape(products, self.f.outputs, self.g.outputs)
        return shapes if self.hbar is None else jax.eval_shape(products, shapes, 1j)

    @property
    def exact_if_linear(self) -> bool:
        return self.degree <= 3 and self.delay is None

    def integrand(self) -> Integrand:
        if self.delay is None:
            return Product(self.f, self.g)
        if self.hbar is not None:
            return OrderedProduct(self.f, self.g, self.delay, self.hbar)
        return ProductWithOrigin(self.f, self.g, self.delay)

    def to_expand(self) -> Integrand:
        if self.delay is None:
            return ProductWithOrigin(self.f, self.g, checks.scalar("origin", 0.0))
        return self.integrand()

    def is_expanded_at(self, ts: AnyArray) -> AnyArray:
        delay = 0 if self.delay is None else without_gradient(self.delay)
        return xp.greater_equal(ts, delay)

    def why_unchecked(self, ts: np.ndarray) -> str | None:
        origin = float(0 if self.delay is None else self.delay)
        if origin < 0 or (origin > 0 and ts.min() < 0):
            return "the origin or an output comes before the start"
        if origin > 0 and ts.min() < origin and degree(self.f) > 1:
            return "f is nonlinear, and is measured before the origin. Swap f and g for those times"
        return None

    @property
    def is_plain_product(self) -> bool:
        return min(degree(self.f), degree(self.g)) <= 1

    def to_correct(self) -> tuple[Integrand, bool]:
        if degree(self.g) > 1 and self.delay is None:
            return self.to_expand(), True
        return self.integrand(), degree(self.g) > 1

    def linear_integrand(self, alpha: Gaussian) -> Integrand:
        return CubicProduct(alpha.factor, alpha.centroid, Product(self.f, self.g))


@on_host_if_short
def _are_conjugates(f: TracedFunction, g: TracedFunction, alpha: State) -> Flag:
    """Whether g is f's conjugate in each entry, up to a real factor and a constant.

    That is tried across the state and far beyond it.
    """
    normals = probe_normals(_PROBES, alpha.sampled_dims).T
    points = alpha.centroid[:, None] + alpha.displacements(normals) * np.geomspace(1, 100, _PROBES)
    ours, theirs = (jax.vmap(joined(function), 1)(points) for function in (f, g))

    def entries(left: PyTree[Array], right: PyTree[Array]) -> Array:
        leaves = jax.tree.leaves(jax.vmap(products)(left, right))
        return jnp.concatenate([leaf.reshape(_PROBES, -1) for leaf in leaves], 1)

    # f and g are each broadcast as they are in their product.
    ones = jax.tree.map(jnp.ones_like, (ours, theirs))
    a, b = entries(ours, ones[1]).conj(), entries(ones[0], theirs)
    is_finite = jnp.isfinite(a) & jnp.isfinite(b)

    def shape_of(values: Array) -> tuple[Array, Array]:
        """Shift and scale them to a mean of 0 and a length of 1, and return their rounding too."""
        values = jnp.where(is_finite, values, 0)
        values /= jnp.maximum(jnp.abs(values).max(0), jnp.finfo(points.dtype).tiny)
        values = jnp.where(is_finite, values - jnp.mean(values, 0, where=is_finite), 0)
        size = jnp.linalg.norm(values, axis=0)
        return values / jnp.where(size > 0, size, 1), jnp.finfo(size.dtype).eps ** 0.6 / size

    (a, blur), (b, other_blur) = shape_of(a), shape_of(b)
    misfit = jnp.minimum(*(jnp.linalg.norm(a - sign * b, axis=0) for sign in (1, -1)))
    return jnp.all(misfit <= blur + other_blur)


class OutOfTimeOrder(_OfTwoTimes):
    """The mean of the squared Poisson bracket of f at time t with g at the start."""

    name: ClassVar[str] = "otoc"
    has_heavy_tails: ClassVar[bool] = True

    hbar: Scalar

    def __init__(
        self, f: PhaseFunction, g: PhaseFunction, alpha: State, start: ArrayLike = 0.0
    ) -> None:
        super().__init__(f, g, alpha, start)
        self.hbar, output = alpha.hbar, self.g.outputs
        is_one = isinstance(output, jax.ShapeDtypeStruct) and output.size == 1
        checks.require(is_one, "g", "return one number", jax.tree.map(lambda x: x.shape, output))
        require_forward_mode("f", self.f, "; an OTOC takes its derivative.")
        require_gradient("g", self.g)
        if may_jump(self.f) or may_jump(self.g):
            warn(
                "f or g makes a discrete choice, or has an operation that may. If it jumps, the "
                "OTOC leaves that out: it takes derivatives, and a step's is 0. Round any step "
                "off, with tanh say.",
                AccuracyWarning,
            )

    @property
    def outputs(self) -> PyTree[jax.ShapeDtypeStruct]:
        real = jax.dtypes.canonicalize_dtype(float)
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, real), self.f.outputs)

    @property
    def exact_if_linear(self) -> bool:
        return max(degree(self.f), degree(self.g)) <= 1

    def require_suits(self, system: System, alpha: State, ts: Times) -> Condition:
        require_hessian("H", system.H, ", since an OTOC needs the stability matrix.")
        return True

    def require_followed(self, dynamics: Dynamics) -> Condition:
        return require_continuous_force(dynamics.kinked, "an OTOC")

    def integrand(self) -> Integrand:
        return SquaredBracket(self.f, self.g, self.hbar)

    def linear_integrand(self, alpha: Gaussian) -> Integrand:
        return self.integrand()


def correlation(
    H: SystemArgument,
    alpha: State,
    f: PhaseFunction,
    g: PhaseFunction,
    ts: Numbers,
    *,
    origin: ArrayLike | None = None,
    ordered: bool = False,
    **settings: Unpack[Keywords],
) -> Estimate:
    """Estimate the mean of f(x_t) g(x_s), which stands for <f(t) g(s) + g(s) f(t)> / 2.

    Nothing is conjugated, and no mean is taken off. Arrays are multiplied entry by entry, with
    broadcasting, and pytrees leaf by leaf. Every method but `Reduced` serves.

    Args:
        H: the Hamiltonian, as a JAX function of the point; or an open system or a sequence.
        alpha: the initial state.
        f: the observable at the times `ts`.
        g: the observable at the origin.
        ts: the output times.
        origin: the time s, which is `start` by default. `ts` may lie on both sides of it. For a
            steady state, put it after the transient.
        ordered: whether to estimate <f(t) g(s)> itself, as a spectrum of emission needs. The
            commutator is then added, as i hbar times the Poisson bracket, and `ts` must not come
            before the origin.
        **settings: the keywords of `rd.expectation`.

    Returns:
        An `Estimate` that has time first, and then the shape of the product.

    Example:
        >>> x = lambda p, q: q[0]
        >>> c = rd.correlation(rd.models.harmonic(), rd.WavePacket(0, 0), x, x, [0, np.pi])
        >>> print(np.round(c.value, 4))
        [ 0.5 -0.5]
    """
    origin = None if origin is None else checks.scalar("origin", origin)
    quantity = through_disorder(Correlation)(
        f, g, alpha, start_from(settings), origin, checks.flag("ordered", ordered)
    )
    return estimate(H, alpha, quantity, ts, settings)


def otoc(
    H: SystemArgument,
    alpha: State,
    f: PhaseFunction,
    g: PhaseFunction,
    ts: Numbers,
    **settings: Unpack[Keywords],
) -> Estimate:
    """Estimate an out-of-time-order correlator, <|[f(t), g(0)]|^2>.

    It is taken as hbar^2 times the mean of the squared Poisson bracket |{f(x_t), g(x_0)}|^2. In
    chaos a few trajectories come to hold the mean, and an eager call warns of the time from which
    they do. Every method but `Reduced` serves.

    Args:
        H: the Hamiltonian, as a JAX function of the point; or an open system or a sequence.
        alpha: the initial state.
        f: the observable at the times `ts`. It may return any pytree.
        g: the observable at the start. It must return one number.
        ts: the output times.
        **settings: the keywords of `rd.expectation`.

    Returns:
        An `Estimate` whose value has time first, and then the shape of f.

    Example:
        >>> x = lambda p, q: q[0]
        >>> c = rd.otoc(rd.models.harmonic(), rd.WavePacket(0, 0), x, x, [0, np.pi / 2])
        >>> print(np.round(c.value, 4))
        [0. 1.]
    """
    quantity = through_disorder(OutOfTimeOrder)(f, g, alpha, start_from(settings))
    return estimate(H, alpha, quantity, ts, settings)
