"""Exact quantum amplitudes, by methods that share nothing with the package."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import rdmc_jax as rd
from tests.cases import FOLDER, relative


class Quantum(NamedTuple):
    H: object
    alpha: rd.WavePacket
    ts: np.ndarray
    truth: np.ndarray

    def run(self, **settings):
        return rd.autocorrelation(self.H, self.alpha, self.ts, **settings)

    def share(self, curve):
        """In the 2-norm over the truth's, once |A|^2 has first fallen below 1e-3."""
        later = slice(np.argmax(np.abs(self.truth) ** 2 < 1e-3), None)
        return relative(np.asarray(curve)[later], self.truth[later])

    def error(self, estimate):
        return self.share(estimate.value - self.truth)


def soft_morse(p, q):
    return p @ p / 2 + 5.85 * (1 - jnp.exp(-q[0] / 12**0.5)) ** 2 + q[0] ** 2 / 80


def quantum(name):
    ts, real, imaginary = np.loadtxt(FOLDER / "quantum" / f"{name}.csv", delimiter=",").T
    problem = {
        "morse": (soft_morse, rd.WavePacket(0, 7.3)),
        "henon_heiles": (rd.models.henon_heiles(), rd.WavePacket([0.38, 0], [0, 0.2], hbar=1e-3)),
        "quartic": (rd.models.coupled_quartic(-0.6), rd.WavePacket([30, 40], [0, 0])),
    }
    return Quantum(*problem[name], ts, real + 1j * imaginary)


def wave_function(packet, *axes):
    """On a grid, with a sum of squares of 1."""
    x = np.stack(np.meshgrid(*axes, indexing="ij"), -1) - np.asarray(packet.q)
    exponent = -np.sum(x @ np.asarray(packet.b) * x, -1) / 2 + 1j * x @ np.asarray(packet.p)
    psi = np.exp(exponent / float(packet.hbar))
    return psi / np.linalg.norm(psi)


def on_a_grid(V, alpha, beta, ts, *axes, step=0.01):
    """For p^2 / 2 + V(*q, t), by split steps of order 4. The grid is periodic."""
    hbar, q = float(alpha.hbar), np.meshgrid(*axes, indexing="ij")
    waves = np.meshgrid(*(np.fft.fftfreq(len(x), x[1] - x[0]) for x in axes), indexing="ij")
    kinetic = sum((2 * np.pi * k) ** 2 for k in waves) * hbar / 2
    psi, target, t, found = wave_function(alpha, *axes), wave_function(beta, *axes), 0.0, []
    outer = 1 / (2 - 2 ** (1 / 3))
    for end in ts:
        count = max(int(np.ceil(abs(end - t) / step - 1e-6)), 1)
        for h in np.tile([outer, 1 - 2 * outer, outer], count) * (end - t) / count:
            half_kick = np.exp(-0.5j * h / hbar * V(*q, t + h / 2))
            psi = half_kick * np.fft.ifftn(np.exp(-1j * h * kinetic) * np.fft.fftn(half_kick * psi))
            t += h
        found.append(np.vdot(target, psi))
    return np.array(found)


def under_quadratic(hessian, slope, alpha, beta, ts):
    """For H = x . hessian(t) x / 2 + slope(t) . x, by Riccati's equation, which has no branch."""
    dof, hbar = alpha.dof, float(alpha.hbar)
    p, q = slice(dof), slice(dof, 2 * dof)

    def unpacked(state):
        return state[: 2 * dof].real, state[2 * dof : -1].reshape(dof, dof), state[-1]

    def rates(t, state):
        (x, Z, _), K = unpacked(state), hessian(t)
        force = K @ x + slope(t)
        lagrangian = x[p] @ force[p] - x @ (K @ x / 2 + slope(t))
        bending = -K[q, q] - K[q, p] @ Z - Z @ K[p, q] - Z @ K[p, p] @ Z
        growth = 1j * lagrangian / hbar - np.trace(K[p, p] @ Z + K[p, q]) / 2
        return np.r_[-force[q], force[p], bending.ravel(), growth]

    def amplitude(state):
        x, Z, log_size = unpacked(state)
        b, theirs, gap = -1j * Z, np.conj(beta.b), x[q] - np.asarray(beta.q)
        pull = b @ gap + 1j * (x[p] - np.asarray(beta.p))
        exponent = (
            pull @ np.linalg.solve(b + theirs, pull) / 2 - gap @ b @ gap / 2 - 1j * x[p] @ gap
        )
        norms = (np.linalg.det(np.real(alpha.b)) * np.linalg.det(theirs.real)) ** 0.25
        volume = np.prod(np.sqrt(np.linalg.eigvals(b + theirs) / 2))
        return norms / volume * np.exp(exponent / hbar + log_size)

    start = np.r_[alpha.centroid, 1j * np.ravel(alpha.b), 0]
    settings = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-10, "dense_output": True}
    back, on = (solve_ivp(rates, (0, end), start, **settings).sol for end in (min(ts), max(ts)))
    return np.array([amplitude((back if t < 0 else on)(t)) for t in ts])
