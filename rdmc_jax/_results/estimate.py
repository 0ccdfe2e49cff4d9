"""The result of an estimator."""

import dataclasses
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, PyTree
from scipy.special import stdtrit

from .. import _checks as checks
from .._capture import is_traced, on_host, xp
from .._core import Scalar, Times
from .doubts import AMPLITUDES, noisy_after
from .flaws import Flaws, why_nan
from .indexing import for_each_member, indexed, padded_with_zeros, scan_shape
from .mapping import mapped
from .peaks import Peaks, peaks_of
from .plan import Choice, Plan
from .record import SPECTRUM, Record, sampler_used
from .spectra import Band
from .summary import summary
from .validity import Validity, past_validity, warn_if_outlasted

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A curve with its errors, as every estimator returns it.

    Print it for a summary. It is a pytree, so it passes through jit, vmap and grad. Index it as
    you would its value, as in `estimate["n"]` or `estimate[..., 0]`, for that part with its errors.

    Attributes:
        ts: the output times.
        value: shaped like the observable, with time first.
        stderr: the sampling error of `value`. It is real, NaN for a grid or a lone sample, and 0
            if nothing was sampled.
        samples: the number of trajectories that were run.
        sampled_dims: how many of the `dims` phase-space directions were sampled, and normals of
            any disorder.
        energy_drift: the largest change of H on a trajectory, over a typical peak kinetic energy.
            A drive's work is taken off. It is 0 for an open system, which has no such check.
        failed: trajectories that escaped or lost their energy. From then on an expectation value
            leaves them out, and a transport or an amplitude counts them as 0.
        bias: `value` less an independent unbiased estimate; None if that was not run. It is 0
            for `Auto`.
        bias_stderr: the sampling error of `bias`.
        relative_bias: the 2-norm of `bias` net of noise, over that of the curve.
        biased: whether the bias is both significant and material.
        converged: whether `target_stderr` was met; None if there was none.
        plan: all that an eager call decided, to pass as `plan=`. It does not come out of jit or
            vmap.
        choice: a view of what `Auto` or `Clusters` chose, which the summary puts in words; None
            for other methods.
        step_error: a measured bound on what the solver's step adds to `value`, shaped like
            `stderr`. It is None unless `Auto` was left to choose the step, or the system is open.
            With `precision="single"` it includes the rounding's error. A call that runs on a
            `plan` measures none.
        method_error: the exact quantum value less `value`, and shaped like it. It is taken to first
            order, or from a patch of the spins. It is a guide to the size only, and must not be
            added. It is None if it was not measured.
        method_stderr: the sampling error of `method_error`.
        valid_until: the last output time up to which `method_error`, with twice its own error,
            stays within 1% of each curve's scale. That scale is the curve's range, or the largest
            standard deviation of one trajectory's value. For spins the limit is 0.02 in a spin
            1/2. It is the start if no output time passes, and None if there was no check. The
            summary then says why.
        deviations: each replicate's share of the error of `value`, along a second axis.
        is_mapped: whether it came from `map`.
        band: for a quantum amplitude, hbar and the packet's mean energy and its spread.
        is_conjugate_pair: for a correlation, whether g is the conjugate of f, as a spectrum from
            its origin needs. It is None if that is not known.
        origin: the time that `lags` are counted from, which is a correlation's `origin` and else
            the `start`. It is None if neither was given.
        is_one_sided: True for the spectrum of a mean from t = 0, and otherwise None.

    Example:
        >>> H, alpha = rd.models.quartic(), rd.WavePacket(p=1, q=0, hbar=0.01)
        >>> mean = rd.expectation(H, alpha, lambda p, q: q[0], [0.5, 1.0], method=rd.Full())
        >>> low, high = mean.interval(0.95)
        >>> square = mean.map(lambda value: value**2)
        >>> square.value.shape, square[1:].stderr.shape
        ((2,), (1,))
    """

    ts: Times
    value: PyTree[Array]
    stderr: PyTree[Array]
    # Python's numbers after an eager call, and arrays under a trace.
    samples: int
    sampled_dims: int
    energy_drift: float
    failed: int
    bias: PyTree[Array] | None = None
    bias_stderr: PyTree[Array] | None = None
    relative_bias: float | None = None
    biased: bool | None = None
    converged: bool | None = None
    quantity: str = ""
    method: str = ""
    sampler: str = ""
    dims: int = 0
    replicates: int = 0
    # These three are left out of the pytree, since they do not describe a transformed estimate.
    record: Record | None = None
    plan: Plan | None = None
    validity: Validity | None = None
    choice: Choice | None = None
    step_error: PyTree[Array] | None = None
    deviations: PyTree[Array] | None = None
    is_mapped: bool = False
    band: Band | None = None
    is_conjugate_pair: bool | None = None
    origin: Scalar | None = None
    flaws: Flaws = 0
    method_error: PyTree[Array] | None = None
    method_stderr: PyTree[Array] | None = None
    valid_until: float | None = None
    is_one_sided: bool | None = None

    __iter__ = None  # Python would otherwise loop over the times by indexing.

    def __getitem__(self, key: Any) -> "Estimate":
        return indexed(self, key)

    @property
    def why_nan(self) -> Any:
        """Why a traced call gave NaN, or None if it did not. A batch has a list of these."""
        checks.require_untraced("The estimate", self)
        flaws = np.asarray(self.flaws)
        values = jax.tree.leaves(padded_with_zeros(self).value)
        leaves = (np.isnan(x).reshape(*flaws.shape, -1) for x in values)
        has_nan = np.concatenate(list(leaves), -1).any(-1)
        return np.vectorize(why_nan, "O")(flaws, self.failed, has_nan).tolist()

    @property
    def lags(self) -> Times:
        """The times less their `origin`. A spectrum is taken over these."""
        return self.ts if self.origin is None else on_host(self.ts) - on_host(self.origin)  # type: ignore[return-value]

    @property
    def frequencies(self) -> Times:
        """A spectrum's angular frequencies. They stand in `ts`, unless it has `energies`."""
        if self.quantity != SPECTRUM:
            raise AttributeError(f"Only a spectrum has frequencies, and this is {self.quantity!r}.")
        return self.ts if self.band is None else self.ts / self.band.hbar

    @property
    def energies(self) -> Times:
        """The axis of a quantum amplitude's spectrum, which stands in `ts`."""
        if self.quantity != SPECTRUM or self.band is None:
            raise AttributeError("Only the spectrum of a quantum amplitude has energies.")
        return self.ts

    @property
    def peaks(self) -> Peaks:
        """A spectrum's lines: their `positions`, the `stderr` of those, and their `heights`.

        Side lobes and ripples are left out, as is what stands out by under 4 standard errors, or
        lies under 0.1% of the highest.
        """
        if (found := peaks_of(self)) is None:
            raise AttributeError("Only a spectrum of one curve has peaks. Pick one by its index.")
        return found

    @property
    def noisy_after(self) -> float | None:
        """The |lag| from which a quantum amplitude's noise exceeds its signal, if there is one.

        No later value is 4 standard errors, and the latest returns that were would be so no more.
        """
        if self.quantity not in AMPLITUDES or self.is_mapped:
            return None
        rule = "be one estimate, outside jit, vmap and grad"
        checks.require(is_one(self), "The estimate", rule, np.shape(self.ts))
        value, stderr, ts = map(np.asarray, (self.value, self.stderr, self.lags))
        return noisy_after(value, stderr, ts, self.quantity)

    def map(self, function: Callable[[PyTree[Array]], PyTree[Array]]) -> "Estimate":
        """Apply a function to the value, and find its standard error by the jackknife.

        It serves variances, ratios and g2, in which the errors of the means partly cancel.

        Args:
            function: takes the whole of `value`, and must keep time as the first axis. For a scan
                that vmap made, it is applied to each member.

        Returns:
            A new `Estimate`. It has no `step_error`, and cannot be merged or resumed. Its
            `valid_until` is judged anew, and may be earlier.

        Example:
            >>> H, alpha = rd.models.quartic(), rd.WavePacket(p=1, q=0, hbar=0.01)
            >>> powers = lambda p, q: jnp.array([q[0], q[0] ** 2])
            >>> means = rd.expectation(H, alpha, powers, [0.5, 1.0], method=rd.Full())
            >>> variance = means.map(lambda value: value[:, 1] - value[:, 0] ** 2)
        """
        result = mapped(self, function)
        if result.valid_until is not None and not past_validity(self).any():
            warn_if_outlasted(result)
        return result

    def interval(self, level: float = 0.95) -> tuple[PyTree[Array], PyTree[Array]]:
        """Find the confidence interval of `value`, by Student's t. It leaves out any bias.

        The real and the imaginary part of a complex value each have their own.

        Args:
            level: the probability that the interval holds the true mean.

        Returns:
            The lower and the upper end, each shaped like `value`.

        Example:
            >>> H, alpha = rd.models.quartic(), rd.WavePacket(p=1, q=0, hbar=0.01)
            >>> mean = rd.expectation(H, alpha, lambda p, q: q[0], [0.5, 1.0], method=rd.Full())
            >>> low, high = mean.interval(0.99)
        """
        checks.require(0 < level < 1, "level", "lie between 0 and 1", level)
        if scan_shape(self):
            return for_each_member(lambda member: member.interval(level), self)
        sampler = sampler_used(self.sampler, self.choice)
        # A mixture draws one more normal.
        drawn = int(self.sampled_dims) + bool(self.choice and self.choice.mixture)
        groups = self.samples // sampler.block(drawn)
        if self.is_mapped or not sampler.independent_points:
            groups = min(groups, self.replicates)
        reach = stdtrit(max(groups - 1, 1), (1 + level) / 2)
        deviations = [] if self.deviations is None else [self.deviations]
        errors = jax.tree.map(_by_parts, self.value, self.stderr, *deviations)
        return (
            jax.tree.map(lambda mean, error: mean - reach * error, self.value, errors),
            jax.tree.map(lambda mean, error: mean + reach * error, self.value, errors),
        )

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw each curve with a band of two standard errors. Times past `valid_until` are shaded.

        An observable with more than 32 entries is drawn by `rd.plots.image`, whose `x` and `t` may
        be given here. A style for lines, such as `color` or `label`, keeps the curves.

        Args:
            ax: the axes to draw on. By default a new figure is made.
            **style: goes to Matplotlib.

        Returns:
            The axes.

        Example:
            >>> H, alpha = rd.models.quartic(), rd.WavePacket(p=1, q=0, hbar=0.01)
            >>> mean = rd.expectation(H, alpha, lambda p, q: q[0], [0.5, 1.0], method=rd.Full())
            >>> ax = mean.plot(color="black", label="position")
        """
        from ..plots import _picture

        return _picture(self, ax, **style)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file. An earlier file is replaced only once the new one is whole.

        Args:
            path: a name that ends in .csv gives CSV. Any other gives NetCDF-4, for `rd.load`.

        Example:
            >>> H, alpha = rd.models.quartic(), rd.WavePacket(p=1, q=0, hbar=0.01)
            >>> mean = rd.expectation(H, alpha, lambda p, q: q[0], [0.5, 1.0], method=rd.Full())
            >>> mean.save("position.csv")
        """
        from .files import save  # This import is late because files are built on this module.

        save(self, path)

    def to_xarray(self) -> "xarray.Dataset":
        """Return the xarray dataset that `save` writes."""
        from .dataset import to_dataset

        return to_dataset(self)

    def __repr__(self) -> str:
        return summary(self)


def _by_parts(value: Array, stderr: Array, deviations: Array | None = None) -> Array:
    """Share a complex value's error between its parts. With no deviations, each takes it all."""
    if not np.iscomplexobj(value):
        return stderr
    if deviations is None:
        return (1 + 1j) * stderr
    real, imag = (xp.sum(part**2, 1) for part in (deviations.real, deviations.imag))
    total = xp.where(real + imag > 0, real + imag, 1)
    return stderr * (xp.sqrt(real / total) + 1j * xp.sqrt(imag / total))


_LABELS = ["quantity", "method", "sampler", "dims", "replicates", "is_mapped"]
_DROPPED = ["record", "plan", "validity"]
jax.tree_util.register_dataclass(
    Estimate,
    data_fields=[
        f.name for f in dataclasses.fields(Estimate) if f.name not in (*_LABELS, *_DROPPED)
    ],
    meta_fields=_LABELS,
    drop_fields=_DROPPED,
)


def is_one(estimate: Estimate) -> bool:
    """Whether an estimate is finished and single, and so neither traced nor a batch."""
    return not is_traced(estimate) and np.ndim(estimate.ts) == 1
