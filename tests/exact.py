"""Problems of modes whose quantum dynamics is known, to set the Wigner method's error beside."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply
from scipy.stats import poisson

import rdmc_jax as rd

z, n = rd.observables.mean_field, rd.observables.occupations


class Case(NamedTuple):
    H: object
    alpha: object
    f: Callable
    ts: np.ndarray
    exact: np.ndarray

    def run(self, **keywords):
        return rd.expectation(self.H, self.alpha, self.f, self.ts, **keywords)

    def true_error(self, samples=2**18):
        """The worst entry's error at each time over its scale, less twice the sampling error."""

        def with_squares(p, q):
            return self.f(p, q), abs(self.f(p, q)) ** 2

        both = rd.expectation(
            self.H, self.alpha, with_squares, self.ts, samples=samples, check=False
        )
        mean, square = map(np.asarray, both.value)
        spread = np.sqrt(square - abs(mean) ** 2).max(0)
        scale = np.maximum(np.hypot(np.ptp(mean.real, 0), np.ptp(mean.imag, 0)), spread)
        return np.max((abs(self.exact - mean) - 2 * both.stderr[0]) / scale, 1)


def quadratures(p, q):
    return jnp.array([q[0], p[0]])


def two_powers(p, q):
    return jnp.array([q[0], q[0] ** 2])


def kerr(U, detuning=0.0, force=0.0):
    """U N (N - 1) / 2 - detuning N + force (a + a^+)."""

    def H(p, q):
        N = n(p, q)[0]
        return U / 2 * (N * N - N) - detuning * N + 2 * force * z(p, q)[0].real

    return H


def kerr_mean(U, detuning, amplitude, ts):
    """The exact mean of a, from a coherent state."""
    return amplitude * np.exp(1j * detuning * ts + abs(amplitude) ** 2 * np.expm1(-1j * U * ts))


def particle(V):
    return lambda p, q: p @ p / 2 + V(q[0])


def _stored(name, H, alpha, f):
    table = np.loadtxt(Path(__file__).parent / "reference" / "exact" / f"{name}.csv", delimiter=",")
    return Case(H, alpha, f, table[:, 0], table[:, 1:])


def _ring(name, sites, filling, U):
    def f(p, q):
        pairs = rd.observables.occupations_squared(p, q) - n(p, q)
        return jnp.array([n(p, q)[::2].mean(), pairs.mean()])

    alpha = rd.coherent_state(np.tile([np.sqrt(2 * filling), 0], sites // 2))
    return _stored(name, rd.models.bose_hubbard(sites, 1.0, U), alpha, f)


def _chaotic(p, q):
    return p @ p / 2 + jnp.sum(q**4) - 1.2 * q[0] ** 2 * q[1] ** 2


def _number_and_q(p, q):
    return jnp.array([n(p, q)[0], q[0]])


STORED = {
    "kerr20": lambda: _stored("kerr20", kerr(1.0, 20.0), rd.coherent_state(20**0.5), quadratures),
    "quartic": lambda: _stored(
        "quartic", particle(lambda q: q**2 / 2 + 0.05 * q**4), rd.WavePacket(0, 2), two_powers
    ),
    "morse": lambda: _stored(
        "morse",
        particle(lambda q: 12.5 * (1 - jnp.exp(-0.2 * q)) ** 2),
        rd.WavePacket(0, 2.5),
        two_powers,
    ),
    "dwell": lambda: _stored(
        "dwell", particle(lambda q: (q**2 - 4) ** 2 / 16), rd.WavePacket(0, 2, 2**0.5), two_powers
    ),
    "chaos_paper": lambda: _stored(
        "chaos_paper", _chaotic, rd.WavePacket([30, 40], [0, 0]), two_powers
    ),
    "cavity_bi6": lambda: _stored(
        "cavity_bi6", rd.lindblad(kerr(0.5, 3.0, 2.1), z), rd.coherent_state(0.0), _number_and_q
    ),
    "dimer4": lambda: _ring("dimer4", 2, 4, 0.25),
    "ring4_4": lambda: _ring("ring4_4", 4, 4, 0.25),
    "ring6_1": lambda: _ring("ring6_1", 6, 1, 1.0),
}


class Fock:
    """One mode in a truncated basis of number states, with hbar = 1."""

    def __init__(self, size):
        self.a = np.diag(np.sqrt(np.arange(1.0, size)), 1)
        self.N, self.one = self.a.T @ self.a, np.eye(size)
        self.q, self.p = (self.a + self.a.T) / 2**0.5, (self.a - self.a.T) / (2**0.5 * 1j)

    def kerr(self, U, detuning=0.0, force=0.0):
        return U / 2 * self.N @ (self.N - self.one) - detuning * self.N + force * 2**0.5 * self.q

    def state(self, amplitude, thermal=0.0, squeezing=0.0):
        weights = (thermal / (1 + thermal)) ** np.arange(len(self.a)) / (1 + thermal)
        U = expm(amplitude * self.a.T - np.conj(amplitude) * self.a)
        U = U @ expm(squeezing / 2 * (self.a @ self.a - self.a.T @ self.a.T))
        return (U * weights) @ U.conj().T

    def evolved(self, rho, H, jumps, ts):
        """Solve Lindblad's equation for any matrix, from t = 0."""
        if not jumps:
            energies, V = np.linalg.eigh(H)
            turns = [(V * np.exp(-1j * energies * t)) @ V.conj().T for t in ts]
            return np.array([U @ rho @ U.conj().T for U in turns])
        damped = sparse.csr_array(-1j * H - sum(L.conj().T @ L for L in jumps) / 2)
        generator = sparse.kron(damped, self.one) + sparse.kron(self.one, damped.conj())
        generator = sparse.csr_array(
            generator + sum(sparse.kron(sparse.csr_array(L), L.conj()) for L in jumps)
        )
        generator.eliminate_zeros()
        found = [rho.ravel() + 0j]
        for duration in np.diff(ts, prepend=0):
            found.append(expm_multiply(generator * duration, found[-1]))
        return np.reshape(found[1:], (-1, *rho.shape))

    def means(self, rhos, *operators):
        return np.einsum("tij,kji->tk", rhos, np.array(operators)).real


def on_a_grid(V, alpha, ts, reach, points=512, substeps=40, mass=1.0):
    """The means of q and its square for one particle, by split steps. V takes q and t."""
    hbar, centre = float(alpha.hbar), float(alpha.q[0])
    q = np.linspace(*reach, points, endpoint=False)
    p = 2 * np.pi * hbar * np.fft.fftfreq(points, q[1] - q[0])
    psi = np.exp(
        -((q - centre) ** 2) / (4 * alpha.covariance[1, 1].item())
        + 1j * float(alpha.p[0]) * q / hbar
    )
    found = []
    for begin, end in zip([0, *ts], ts, strict=False):
        h = (end - begin) / substeps
        drift = np.exp(-0.25j * h * p**2 / (mass * hbar))
        for t in begin + h * (np.arange(substeps) + 0.5):
            psi = np.fft.ifft(drift * np.fft.fft(psi)) * np.exp(-1j * h * V(q, t) / hbar)
            psi = np.fft.ifft(drift * np.fft.fft(psi))
        found.append(np.average([q, q * q], 1, abs(psi) ** 2))
    return np.array(found)


def _one_mode(size, U, detuning, force, state, end, losses=()):
    """`losses` holds pairs of a rate and the number of bosons that go at once."""
    mode, ts, (amplitude, thermal, squeezing) = Fock(size), np.linspace(0, end, 61), state
    jumps = [rate**0.5 * np.linalg.matrix_power(mode.a, count) for rate, count in losses]
    rhos = mode.evolved(mode.state(*state), mode.kerr(U, detuning, force), jumps, ts)
    H = kerr(U, detuning, force)
    if losses:
        H = rd.lindblad(H, lambda p, q: [rate**0.5 * z(p, q) ** count for rate, count in losses])
    variances = (thermal + 0.5) * np.exp([2 * squeezing, -2 * squeezing])
    alpha = rd.GaussianState(0.0, 2**0.5 * amplitude, variances)
    return Case(H, alpha, _number_and_q, ts, mode.means(rhos, mode.N, mode.q))


def _driven():
    def V(q, t, cos=np.cos):
        return q**2 / 2 + 0.02 * q**4 - 0.4 * q * cos(1.2 * t)

    alpha, ts = rd.WavePacket(0, 0), np.linspace(0, 60, 121)
    exact = on_a_grid(V, alpha, ts, (-14, 14))
    return Case(lambda p, q, t: p @ p / 2 + V(q[0], t, jnp.cos), alpha, two_powers, ts, exact)


def _pendulum():
    alpha, ts = rd.WavePacket(0, 1.2, hbar=0.05), np.linspace(0, 120, 121)
    exact = on_a_grid(lambda q, t: -np.cos(q), alpha, ts, (-np.pi, np.pi), 256, 100)
    return Case(particle(lambda q: -jnp.cos(q)), alpha, two_powers, ts, exact)


def _iodine():
    """The vibration of an iodine molecule, in SI units."""
    hbar, mass, depth, stiffness, bond = 1.054571817e-34, 1.054e-25, 2.49e-19, 1.87e10, 2.67e-10

    def V(q, t=0.0, exp=np.exp):
        return depth * (1 - exp(-stiffness * (q - bond))) ** 2

    omega = stiffness * (2 * depth / mass) ** 0.5
    variances = [hbar * mass * omega / 2, hbar / (2 * mass * omega)]
    alpha, ts = rd.GaussianState(0.0, bond + 1.5e-11, variances, hbar), np.linspace(0, 8e-12, 161)
    exact = on_a_grid(V, alpha, ts, (bond - 6e-11, bond + 9e-11), 256, 150, mass)
    return Case(
        lambda p, q: p @ p / (2 * mass) + V(q[0], exp=jnp.exp), alpha, two_powers, ts, exact
    )


def _echo():
    """A wait, a short and strong Kerr stage, a displacement, and a weak one of the other sign."""
    mode, ts = Fock(90), np.linspace(0, 3, 61)
    stages = [(0.0, 0.0, 1.0), (20.0, 500.0, 1e-3), (-0.08, -2.0, 2.0)]
    entries = [(kerr(U, detuning), duration) for U, detuning, duration in stages]
    H = rd.sequence([*entries[:2], lambda p, q: (p + 2, q), entries[2]])
    rho = mode.evolved(mode.state(5.0), mode.kerr(20.0, 500.0), [], [1e-3])[0]
    push = expm(2j * mode.q)
    late = mode.evolved(push @ rho @ push.conj().T, mode.kerr(-0.08, -2.0), [], ts[21:] - 1.001)
    rhos = np.concatenate([[mode.state(5.0)] * 21, late])
    return Case(H, rd.coherent_state(5.0), quadratures, ts, mode.means(rhos, mode.q, mode.p))


def dimer(bosons, U, end):
    """All the bosons start on one site. Each total number is solved by itself."""
    ts, exact = np.linspace(0, end, 101), 0
    for total in range(*(int(max(bosons + k * bosons**0.5, 0)) for k in (-6, 7))):
        left = np.arange(total + 1.0)
        hops = np.diag(-np.sqrt(left[1:] * left[:0:-1]), 1)
        pairs = U / 2 * (left * (left - 1) + left[::-1] * (left[::-1] - 1))
        energies, V = np.linalg.eigh(hops + hops.T + np.diag(pairs))
        psi = (np.exp(-1j * np.outer(ts, energies)) * V[-1]) @ V.T
        exact += poisson.pmf(total, bosons) * abs(psi) ** 2 @ np.stack([left, total - left], 1)
    return Case(
        rd.models.bose_hubbard(2, 1.0, U), rd.coherent_state([bosons**0.5, 0]), n, ts, exact
    )


def _down_conversion():
    """H = i (a^+ a^+ b - a a b^+) / 2, with 20 bosons in the pump b."""
    a, b = sparse.csr_array(Fock(110).a), sparse.csr_array(Fock(55).a)
    made = sparse.kron(a.T @ a.T, b, "csr") / 2
    start, ts = (
        np.kron(np.eye(110)[0], poisson.pmf(np.arange(55), 20) ** 0.5),
        np.linspace(0, 2, 61),
    )
    psi = solve_ivp(
        lambda t, y: made @ y - made.T @ y, (0, 2), start, "DOP853", ts, rtol=1e-8, atol=1e-10
    ).y
    exact = (psi**2).T @ np.indices((110, 55)).reshape(2, -1).T

    def H(p, q):
        signal, pump = z(p, q)
        return -(signal.conj() ** 2 * pump).imag

    return Case(H, rd.coherent_state([0, 20**0.5]), n, ts, exact)


SOLVED = {
    "a driven oscillator": _driven,
    "a pendulum": _pendulum,
    "iodine, in SI units": _iodine,
    "a squeezed Kerr mode": lambda: _one_mode(90, 1.0, 25.0, 0.0, (5.0, 0.0, 0.6), 1.0),
    "a thermal Kerr mode": lambda: _one_mode(90, 1.0, 6.0, 0.0, (2.0, 0.6, 0.0), 1.5),
    "a pumped, lossy Kerr mode": lambda: _one_mode(60, 0.2, 1.5, 2.0, (0, 0, 0), 8.0, [(0.5, 1)]),
    "two-body loss": lambda: _one_mode(45, 0.0, 0.0, 0.0, (4.0, 0, 0), 10.0, [(0.1, 2)]),
    "three-body loss": lambda: _one_mode(45, 0.0, 0.0, 0.0, (4.0, 0, 0), 10.0, [(0.003, 3)]),
    "a pump against two-body loss": lambda: _one_mode(
        40, 0.1, 0.5, 1.0, (0, 0, 0), 8.0, [(0.1, 2)]
    ),
    "a sequence": _echo,
    "a dimer of 30 bosons": lambda: dimer(30, 0.05, 30.0),
    "down-conversion": _down_conversion,
}


@functools.cache
def case(name):
    return (STORED | SOLVED)[name]()
