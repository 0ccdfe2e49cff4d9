"""Pictures of packets and orbits. Position is horizontal and momentum vertical."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _checks as checks
from .._capture import compiled, fields, values, with_hbar
from .._core import Batch, Numbers, PhaseFunction, Points, Times, as_coordinates, as_points
from .._kernel import Flow, states_at
from .._physics import Gaussian, GaussianState, System, capture_generator, require_gaussian
from .._planning import packet_dynamics
from ._curves import as_text, axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_Starts = Float[np.ndarray, "4 orbits"]


def _marginal(packet: Gaussian, index: int) -> GaussianState:
    require_gaussian("packet", packet)
    index = checks.whole_number("index", index, 0, packet.dof - 1)
    covariance = np.reshape([entry[index] for entry in packet.marginals], (2, 2))
    return GaussianState(packet.p[index], packet.q[index], covariance, packet.hbar)


def _name_axes(ax: "Axes", packet: Gaussian, index: int) -> None:
    number = f"_{{{index + 1}}}" if packet.dof > 1 else ""
    ax.set(xlabel=f"$q{number}$", ylabel=f"$p{number}$")


def wigner(
    packet: Gaussian,
    p: Numbers | None = None,
    q: Numbers | None = None,
    *,
    index: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the Wigner density of one degree of freedom.

    Args:
        packet: a Gaussian state.
        p, q: the values along the two axes. By default they cover the packet.
        index: which degree of freedom to show.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> ax = rd.plots.wigner(rd.WavePacket(p=0, q=1, b=2 + 1j))
    """
    plane = _marginal(packet, index)
    default = (
        plane.centroid + np.linspace(-4, 4, 121)[:, None] * np.diagonal(plane.covariance) ** 0.5
    )
    p = default[:, 0] if p is None else checks.vector("p", p)
    q = default[:, 1] if q is None else checks.vector("q", q)
    ax = axes_or_new(ax, figsize=(5, 4))
    mesh = ax.pcolormesh(q, p, plane.wigner(p[:, None, None], q[None, :, None]), shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label="Wigner density")
    _name_axes(ax, packet, index)
    return ax


def ellipses(
    H: PhaseFunction,
    packets: Gaussian | Mapping[str, Gaussian],
    *,
    index: int = 0,
    sigmas: float = 2.0,
    limits: Sequence[tuple[float, float]] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the Wigner ellipses of packets over the contours of H, in the plane of one degree of
    freedom.

    The other degrees of freedom are held at the first packet's centre.

    Args:
        H: the Hamiltonian.
        packets: one Gaussian state, or a dict of them by their labels.
        index: which degree of freedom to show.
        sigmas: the size of each ellipse, in standard deviations.
        limits: the window, as ((q_min, q_max), (p_min, p_max)).
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> ax = rd.plots.ellipses(rd.models.quartic(), rd.WavePacket(p=3, q=1, b=4))
    """
    named = packets if isinstance(packets, Mapping) else {"": packets}
    first = next(iter(named.values()))
    ax = axes_or_new(ax, figsize=(4.5, 4))
    turn = np.linspace(0, 2 * np.pi, 200)
    for label, packet in named.items():
        plane = _marginal(packet, index)
        p, q = plane.centroid[:, None] + sigmas * plane.factor @ np.array(
            [np.cos(turn), np.sin(turn)]
        )
        ax.plot(q, p, label=as_text(label) or None, zorder=3)
    ax.margins(0.4)
    q_limits, p_limits = limits or (ax.get_xlim(), ax.get_ylim())
    qs, ps = np.meshgrid(*(np.linspace(low, high, 150) for low, high in (q_limits, p_limits)))
    energy = jnp.vectorize(lambda p, q: H(first.p.at[index].set(p), first.q.at[index].set(q)))(
        ps, qs
    )
    levels = np.unique(np.nanquantile(energy, np.linspace(0.02, 0.98, 18)))
    ax.contour(qs, ps, energy, levels, colors="0.65", linewidths=0.6, linestyles="solid")
    ax.set(xlim=q_limits, ylim=p_limits)
    _name_axes(ax, first, index)
    if any(named):
        ax.legend()
    return ax


def section(
    H: PhaseFunction, alpha: Gaussian, t: float, *, orbits: int = 24, ax: "Axes | None" = None
) -> "Axes":
    """Draw the surface of section through a packet's centre, for D = 2.

    It shows (q1, p1) where q2 passes the centroid's value upward. The centroid's own orbit is red:
    it fills an area in a chaotic region, and traces a curve in a regular one. Other orbits of the
    same energy are grey.

    Args:
        H: the Hamiltonian.
        alpha: the packet.
        t: how long to follow each orbit.
        orbits: how many orbits to draw.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> alpha = rd.WavePacket(p=[0.3, 0.3], q=[0, 0], hbar=0.01)
        >>> ax = rd.plots.section(rd.models.henon_heiles(), alpha, t=100, orbits=4)
    """
    require_gaussian("alpha", alpha)
    checks.require(alpha.dof == 2, "alpha", "have D = 2 for a surface of section", alpha.dof)
    ax = axes_or_new(ax, figsize=(5, 4.5))
    starts = on_energy_shell(H, alpha, t, checks.whole_number("orbits", orbits, 0))
    own, *others = crossings(H, alpha, starts, t)
    for points in others:
        ax.plot(points[:, 2], points[:, 0], ".", ms=1, color="0.55")
    ax.plot(own[:, 2], own[:, 0], ".", ms=2.5, color="C3", label="the centroid's orbit")
    ax.plot(alpha.q[0], alpha.p[0], "*", ms=12, color="k", label="centroid")
    _name_axes(ax, alpha, 0)
    ax.legend(loc="upper right", fontsize="small")
    return ax


def _flow(H: PhaseFunction, alpha: Gaussian, t: float) -> tuple[Flow, Times]:
    """The flow, and times close enough together to interpolate between."""
    end = checks.positive("t", t)[None]
    with with_hbar(alpha.hbar):
        captured = capture_generator("H", H, 2)
    flow = packet_dynamics(System(captured), alpha, end, None, None).adaptive_flow
    return flow, jnp.linspace(0, end[0], 4 * int(flow.steps_for(end)) + 1)


def on_energy_shell(H: PhaseFunction, alpha: Gaussian, t: float, orbits: int) -> _Starts:
    """The centroid, then up to `orbits` points of the plane that have its energy."""
    flow, ts = _flow(H, alpha, t)
    centre = np.asarray(alpha.centroid)[:, None]
    path = np.asarray(_paths(flow, jnp.asarray(centre), ts))[:, :, 0]
    low, high = np.nanmin(path, 0), np.nanmax(path, 0)
    # The centroid's orbit may keep to a corner of the shell, so each half's full range is tried.
    reach = np.repeat((high - low).reshape(2, 2).max(1), 2)
    points = (low + high)[:, None] / 2 + reach[:, None] * np.random.default_rng(0).uniform(
        -1, 1, (4, 40 * orbits)
    )
    points[1], points[3] = reach[1], centre[3]
    energy = values(flow.H, as_coordinates(jnp.asarray(centre)))
    with np.errstate(all="ignore"):
        for _ in range(40):  # Newton's method in p2.
            y = as_coordinates(jnp.asarray(points))
            correction = np.asarray((values(flow.H, y) - energy) / fields(flow.H, y).q[1])
            points[1] -= correction
    return np.hstack([centre, points[:, np.abs(correction) < 1e-9 * reach[1]][:, :orbits]])


def crossings(H: PhaseFunction, alpha: Gaussian, starts: _Starts, t: float) -> list[np.ndarray]:
    """Return each orbit's upward crossings of the centroid's q2, as rows (p1, p2, q1, q2)."""
    flow, ts = _flow(H, alpha, t)
    found = []
    for path in np.asarray(_paths(flow, jnp.asarray(starts), ts)).transpose(2, 0, 1):
        height = path[:, 3] - float(alpha.q[1])
        before = np.flatnonzero((height[:-1] < 0) & (height[1:] >= 0))
        share = height[before] / (height[before] - height[before + 1])
        found.append(path[before] + share[:, None] * (path[before + 1] - path[before]))
    return found


@compiled()
def _paths(flow: Flow, starts: Points, ts: Times) -> Float[Array, "times n lanes"]:
    return as_points(states_at(ts, Batch(as_coordinates(starts)), flow.advance).y)
