"""Five losses, each written twice: with this package, and with plain diffrax as a user would."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm, qmc

import rdmc_jax as rd


class Problem(NamedTuple):
    params: np.ndarray
    H: Callable  # This and the state are functions of the parameters.
    state: Callable
    f: Callable
    last: float
    samples: int
    cost: Callable  # This makes the loss from the mean of f at the last time.
    breaks: np.ndarray | None = None
    damping: float = 0.0

    def estimate(self, params, plan=None):
        H = self.H(params)
        if self.damping:
            H = rd.lindblad(H, lambda p, q: self.damping**0.5 * rd.observables.mean_field(p, q))
        return rd.expectation(
            H, self.state(params), self.f, [self.last], samples=self.samples, plan=plan, check=False
        )

    def ours(self, params, plan=None):
        return self.cost(self.estimate(params, plan).value[0])

    def draws(self, seed=0):
        """The normals and keys of `plain`. It gets Sobol points too."""
        dims = 2 * self.state(self.params).dof
        normals = norm.ppf(qmc.Sobol(dims, seed=seed).random(self.samples))
        return normals, jax.random.split(jax.random.key(seed), self.samples)

    def plain(self, params, draws, finer=False):
        """The same loss by `vmap` of `diffeqsolve`."""
        H, alpha, (normals, keys) = self.H(params), self.state(params), draws
        timed = H if "t" in inspect.signature(H).parameters else lambda p, q, t: H(p, q)
        tolerance, step = (1e-7, NOISY_STEP / 4) if finer else (1e-5, NOISY_STEP)

        def field(t, y, _):
            by_p, by_q = jax.grad(timed, (0, 1))(*jnp.split(y, 2), t)
            return jnp.concatenate([-by_q, by_p]) - self.damping / 2 * y

        def closed(y, _):
            control = diffrax.PIDController(tolerance, tolerance, jump_ts=self.breaks)
            return diffrax.diffeqsolve(
                diffrax.ODETerm(field), diffrax.Tsit5(), 0, self.last, None, y, stepsize_controller=control
            )  # fmt: skip

        def noisy(y, key):
            count = round(self.last / step)
            kicks = (self.damping / 2 * step) ** 0.5 * jax.random.normal(key, (count, len(y)))
            grid, path = (
                np.linspace(0, self.last, count + 1),
                jnp.cumsum(jnp.r_[0 * kicks[:1], kicks], 0),
            )
            noise = diffrax.ControlTerm(
                lambda *_: jnp.eye(len(y)), diffrax.LinearInterpolation(grid, path)
            )
            terms = diffrax.MultiTerm(diffrax.ODETerm(field), noise)
            return diffrax.diffeqsolve(
                terms, diffrax.Heun(), 0, self.last, step, y, max_steps=count + 1
            )

        starts = alpha.centroid + normals @ alpha.factor.T
        ends = jax.vmap(noisy if self.damping else closed)(starts, keys).ys[:, -1]
        return self.cost(jax.vmap(self.f)(*jnp.split(ends, 2, 1)).mean(0))


NOISY_STEP = 0.025


def seeded(size, scale):
    return scale * np.random.default_rng(1).normal(size=size)


def three_sites(drive):
    """A chain whose ends are tilted against each other by `drive(params, t)`."""

    def H(params):
        def energy(z, t):
            n, hops = abs(z) ** 2, jnp.sum((z[:-1].conj() * z[1:]).real)
            return -2 * hops + 0.01 * jnp.sum(n * (n - 2)) + drive(params, t) * (n[0] - n[2])

        return rd.models.from_amplitudes(energy)

    return H


def transfer(params, drive, breaks=None):
    """Move 100 bosons from the first of three sites to the last."""
    return Problem(
        params,
        three_sites(drive),
        lambda _: rd.coherent_state([10.0, 0.0, 0.0]),
        rd.observables.occupations,
        last=5.0,
        samples=1024,
        cost=lambda n: 1 - n[2] / 100,
        breaks=breaks,
    )


def sines(params, t):
    return params @ jnp.sin(np.pi * np.arange(1, 13) * t / 5)


EDGES = np.linspace(0, 5, 21)


def pieces(params, t):
    return rd.pulse(EDGES, params)(t)


def twisting(params):
    def energy(z, t):
        coupling = params @ jnp.cos(np.pi * np.arange(20) * t)
        return 0.05 * ((abs(z[0]) ** 2 - abs(z[1]) ** 2) / 2) ** 2 + coupling * (z[0].conj() * z[1]).real  # fmt: skip

    return rd.models.from_amplitudes(energy)


def spin_moments(p, q):
    z = rd.observables.mean_field(p, q)
    return jnp.array([(z[0].conj() * z[1]).real, ((abs(z[0]) ** 2 - abs(z[1]) ** 2) / 2) ** 2])


def cavity(params):
    def energy(z, t):
        n = abs(z[0]) ** 2
        return 0.01 * n * (n - 2) + 2 * (params @ jnp.sin(np.pi * np.arange(1, 9) * t / 4)) * z[0].real  # fmt: skip

    return rd.models.from_amplitudes(energy)


PROBLEMS = {
    "12 sines": transfer(seeded(12, 0.3), sines),
    "20 cosines": Problem(
        1 + seeded(20, 1.0),
        twisting,
        lambda _: rd.coherent_state([50**0.5, 50**0.5]),
        spin_moments,
        last=1.0,
        samples=512,
        cost=lambda moments: 100 * moments[1] / moments[0] ** 2,
    ),
    "20 pieces": transfer(seeded(20, 0.5), pieces, EDGES[1:-1]),
    "lossy cavity": Problem(
        np.r_[5.0, seeded(7, 1.0)],
        cavity,
        lambda _: rd.coherent_state(0.0),
        rd.observables.occupations,
        last=4.0,
        samples=1024,
        cost=lambda n: (n[0] / 50 - 1) ** 2,
        damping=1.0,
    ),
    "packet shape": Problem(
        np.array([0.0, 0.0]),
        lambda _: rd.models.quartic(),
        lambda x: rd.WavePacket(30, 4, jnp.exp(x[0]) + 1j * x[1]),
        lambda p, q: jnp.array([q[0], q[0] ** 2]),
        last=2.0,
        samples=4096,
        cost=lambda moments: moments[1] - moments[0] ** 2,
    ),
}
