"""Pictures of packets and orbits. Position is horizontal and momentum vertical."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from .. import _checks as checks
from .._core import Numbers, PhaseFunction
from .._states import Gaussian, GaussianState, require_gaussian
from ._figures import as_text, axes_or_new
from ._section import crossings, on_energy_shell

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    """The density of one degree of freedom, on the grid of values `p` by `q`."""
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
    """Packets' Wigner ellipses over the contours of H, in the plane of one degree of freedom.

    The others are held at the first centroid. `limits` is ((q_min, q_max), (p_min, p_max)).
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
    """The surface of section through alpha's centroid, for D = 2, followed for a time `t`.

    It shows (q1, p1) where q2 passes the centroid's value upward. The centroid's own orbit is red:
    it fills an area in a chaotic region, and traces a curve in a regular one. Other orbits of the
    same energy are grey.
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
