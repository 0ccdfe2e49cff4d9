"""The first terms that the Wigner method drops, as one displacement of a point.

To the next order in hbar, an observable g changes at the further rate T^abc d_a d_b d_c g, with T
made of the third derivatives of H. Let u and v be random vectors, and u* and v* their duals, so
that the mean of u u*^T is hbar / 2 times the symplectic form. That rate is then the mean of

    d_u d_v (w . grad g),    w = -D^2 F[u*, v*] / 6,

where F is Hamilton's vector field. Jump operators L add to w. Write their drift as P(x; L(x)),
which is linear in its second argument. Moyal's product in the master equation then gives

    -D^2 P(.; L(x))[u*, v*] / 6 - P(x; D^2 L[u*, v*]) / 2.

Only the last term's P varies under d_u d_v. It is what two-body loss does to a mean occupation.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from .._core import Batch, Coordinates, Scalar, add_scaled
from .._physics import System
from .octets import octet_means, octet_signs

_Tree = TypeVar("_Tree")
# The step of the second differences, in widths. They are exact for a quartic H.
_CORNER = 0.1


class Probes(NamedTuple):
    """The random vectors u and v at each octet's point.

    Attributes:
        sums: each lane's a u + b v, in `widths`.
        quantum: hbar / 2 over the product of a mode's two widths.
    """

    y: Coordinates
    sums: Coordinates
    widths: Coordinates
    quantum: Scalar

    def nudged(self, size: Scalar) -> Coordinates:
        return add_scaled(self.y, size, jax.tree.map(jnp.multiply, self.widths, self.sums))

    def curvature(self, function: Callable[[Coordinates], _Tree]) -> _Tree:
        """D^2 of a function along u* and v*. Differences ask no more of H than its motion does."""
        duals = Coordinates(-self.widths.p * self.sums.q, self.widths.q * self.sums.p)
        a, b, _ = octet_signs(duals.p.shape[-1])
        return jax.tree.map(
            lambda corners: octet_means(a * b * corners) * (self.quantum / _CORNER) ** 2,
            function(add_scaled(self.y, _CORNER, duals)),
        )


def dropped_velocity(
    system: System, t: Scalar, probes: Probes, nudged: Coordinates, only_p: bool
) -> Coordinates:
    """Return w at the `nudged` points, for a system that has no stages."""
    jumps, centre = system.jumps if system.has_nonlinear_jumps else None, Batch(probes.y, t)

    def field(y: Coordinates) -> Coordinates:
        own = system.velocity(Batch(y, t))
        return add_scaled(own, 1, jumps.drift(Batch(y, t), jumps.at(centre))) if jumps else own

    if only_p:
        w = probes.curvature(field)
    else:
        w = _by_direction(field, probes, _tangents(system, centre, probes.widths))
    if jumps:
        curved = probes.curvature(lambda y: jumps.at(Batch(y, t)))
        w = add_scaled(w, 3, jumps.drift(Batch(nudged, t), curved))
    return jax.tree.map(lambda rate: -rate / 6, w)


def _tangents(system: System, centre: Batch, widths: Coordinates) -> Coordinates:
    """A unit vector in each mode's plane, in widths: along a model's phase, or else the motion."""
    p, q = centre.y
    along = Coordinates(-q, p) if system.split else system.velocity(centre)
    p, q = jax.tree.map(jnp.divide, along, widths)
    p = jnp.where(p * p + q * q > 0, p, 1)
    size = jnp.sqrt(p * p + q * q)
    return Coordinates(p / size, q / size)


def _by_direction(
    field: Callable[[Coordinates], Coordinates], probes: Probes, tangents: Coordinates
) -> Coordinates:
    """Do as `curvature` does in the mean, but turn w along the tangents wherever T allows.

    Shear makes an outcome vary fast across the tangents, so that a third difference in that
    direction alone is mostly noise. T is symmetric, so any index that it has along them may be w's.
    """

    def along(vector: Coordinates) -> Coordinates:
        size = vector.p * tangents.p + vector.q * tangents.q
        return Coordinates(size * tangents.p, size * tangents.q)

    sums, parallel = probes.sums, along(probes.sums)
    three = jax.tree.map(lambda s, x: jnp.stack([s - x, x, s]), sums, parallel)
    curvatures = jax.vmap(lambda own: probes._replace(sums=own).curvature(field))(three)
    in_widths = jax.tree.map(jnp.divide, curvatures, probes.widths)
    across = jax.tree.map(lambda x: x[0], in_widths)
    turned = along(jax.tree.map(lambda x: (x[0] - x[1] + 3 * x[2]) / 2, in_widths))
    return jax.tree.map(lambda a, b, width: (a + b) * width, across, turned, probes.widths)
