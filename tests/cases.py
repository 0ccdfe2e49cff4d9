"""The reference cases, shared by the tests and the benchmarks."""

import json
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import rdmc_jax as rd

FOLDER = Path(__file__).parent / "reference"
NAMES = sorted(path.stem for path in FOLDER.glob("*.csv"))
PERIOD = 0.746868375  # Of the chaotic quartic's packet.


def n1(p, q):
    return (p[0] ** 2 + q[0] ** 2) / 2


def first_energy(p, q):
    """Conserved by the coupled quartic at lam = 0."""
    return p[0] ** 2 / 2 + q[0] ** 4 / (np.pi / 4)


def relative(difference, reference):
    return float(np.linalg.norm(difference) / np.linalg.norm(reference))


def _bare(settings):
    """These curves are those of the Wigner method, so only a bias is checked unasked."""
    return {"check": isinstance(settings.get("method"), rd.Reduced)} | settings


class Case(NamedTuple):
    H: object
    alpha: rd.WavePacket
    beta: rd.WavePacket | None
    ts: np.ndarray
    curves: dict

    def run(self, quantity, **settings):
        if quantity == "n1":
            return rd.expectation(self.H, self.alpha, n1, self.ts, **_bare(settings))
        if self.beta is None:
            return rd.return_probability(self.H, self.alpha, self.ts, **settings)
        return rd.transport(self.H, self.alpha, self.beta, self.ts, **settings)

    def window(self, quantity):
        return rd.paper.after_initial_decay(self.curves["C"][0]) if quantity == "C" else slice(None)

    def error(self, quantity, value):
        truth, window = self.curves[quantity][0], self.window(quantity)
        return relative((np.asarray(value) - truth)[window], truth[window])


def case(name):
    path = FOLDER / f"{name}.csv"
    header = json.loads(path.read_text().splitlines()[0][1:])
    ts, *columns = np.loadtxt(path, delimiter=",").T

    def packet(fields):
        b = np.array(fields["b"]["real"]) + 1j * np.array(fields["b"]["imag"])
        return rd.WavePacket(fields["p"], fields["q"], b, header["hbar"])

    if name.startswith("bose_hubbard"):
        H = rd.models.bose_hubbard(3, J=1.0, U=0.004)
    elif name.startswith("henon_heiles"):
        H = rd.models.henon_heiles()
    elif name.startswith("quartic_1d"):
        H = rd.models.quartic()
    else:
        H = rd.models.coupled_quartic(float(header["H"].split("lam = ")[1]))
    beta = packet(header["beta"]) if "beta" in header else None
    return Case(H, packet(header["alpha"]), beta, ts, {"n1": columns[:2], "C": columns[2:]})


def ring(sites, bosons, U=0.001, **parameters):
    """A uniform condensate."""
    H = rd.models.bose_hubbard(sites, J=1.0, U=U, **parameters)
    return H, rd.coherent_state(occupations=np.full(sites, bosons))


def looped_ring(p, q, U=0.001):
    """As `ring`, but for a constant, and written one site at a time."""
    energy = 0.0
    for i in range(len(q)):
        j, x = (i + 1) % len(q), (p[i] ** 2 + q[i] ** 2) / 2
        energy += U / 2 * (x * x - 2 * x) - (q[i] * q[j] + p[i] * p[j])
    return energy


def excited_modes(p, q):
    return rd.observables.momentum_occupations(p, q)[1:]


def wavy_gas():
    """256 points, half a unit apart, with a density wave."""
    gas = rd.models.bose_gas(256, 128.0, g=0.01)
    return gas, gas.coherent_state(lambda x: np.sqrt(100 + 50 * np.cos(2 * np.pi * x / 32)))


def kerr_dimer(z):
    """Two Kerr modes, of which one is driven. With loss it has two states that last."""
    hopping = 1.2 * (z[0].conj() * z[1]).real
    return (0.05 * abs(z) ** 4 - 2.1 * abs(z) ** 2).sum() - hopping + 6 * z[0].real


def lossy_dimer(ts=tuple(range(2, 101, 2)), **settings):
    system = rd.lindblad(rd.models.from_amplitudes(kerr_dimer), rd.observables.mean_field)
    return rd.expectation(
        system, rd.coherent_state([0, 0]), rd.observables.occupations, ts, **_bare(settings)
    )


def pumped_ring(bosons, sites=32, loss=0.5):
    """A ring with J = 1 that is pumped from the vacuum to this filling, at which U n = 1."""
    pump = bosons**0.5 * abs(1 + 0.5j * loss)

    def energy(z):
        n, hopping = abs(z) ** 2, (z.conj() * jnp.roll(z, 1)).real
        return jnp.sum(2 * (n - hopping + pump * z.real) + (n * n / 2 - n) / bosons)

    def jumps(p, q):
        return loss**0.5 * rd.observables.mean_field(p, q)

    H = rd.models.from_amplitudes(energy)
    return rd.lindblad(H, jumps), rd.coherent_state(np.zeros(sites))


class ManyModes(NamedTuple):
    H: object
    alpha: rd.WavePacket
    f: object  # None for the return probability.
    ts: np.ndarray
    truth: np.ndarray
    noise: np.ndarray

    def run(self, **settings):
        if self.f is None:
            return rd.return_probability(self.H, self.alpha, self.ts, **settings)
        return rd.expectation(self.H, self.alpha, self.f, self.ts, **_bare(settings))


def many_modes(name):
    table = np.loadtxt(FOLDER / "many_modes" / f"{name}.csv", delimiter=",")
    ts, (truth, noise) = table[:, 0], np.split(table[:, 1:], 2, 1)
    if name == "ring32_quench":
        return ManyModes(*ring(32, 1000), excited_modes, ts, truth[:, 1:], noise[:, 1:])
    if name == "ring32_return":
        return ManyModes(*ring(32, 100, energies=1.9), None, ts, truth[:, 0], noise[:, 0])
    gas, alpha = wavy_gas()
    return ManyModes(gas, alpha, lambda p, q: gas.density(p, q)[:32:4], ts, truth, noise)


_RECURRENCES = rd.Reduced(integrate_constants=True)
_PAPER = rd.Reduced(frame="paper")

# case, quantity, method, directions sampled, the error not to exceed
LIMITS = [
    ("chaotic_hbar1", "n1", rd.Reduced(), 2, 0.007),
    ("chaotic_hbar1", "C", rd.Reduced(), 2, 0.035),
    ("chaotic_hbar1", "C", _RECURRENCES, 1, 0.04),
    ("chaotic_hbar10", "n1", rd.Reduced(), 2, 0.11),
    ("chaotic_hbar10", "C", rd.Reduced(), 2, 0.22),
    ("mixed", "C", _RECURRENCES, 1, 0.08),
    ("integrable", "C", rd.Reduced([first_energy], True), 0, 0.012),
    ("transport_chirped", "C", rd.Reduced(), 2, 0.04),
    ("transport_chirped", "C", _PAPER, 2, 0.04),
    ("quartic_1d_curved", "n1", _PAPER, 1, 0.055),
    ("quartic_1d_dilated", "n1", _PAPER, 1, 0.0105),
    ("quartic_1d_curved", "C", _RECURRENCES, 0, 0.35),
    ("quartic_1d_dilated", "C", _RECURRENCES, 0, 0.025),
    ("henon_heiles_chaotic", "n1", rd.Reduced(), 2, 0.006),
    ("henon_heiles_chaotic", "C", rd.Reduced(), 2, 0.11),
    ("henon_heiles_island", "n1", rd.Reduced(), 2, 0.006),
    ("henon_heiles_island", "C", rd.Reduced(), 2, 0.08),
    ("bose_hubbard_trimer", "n1", rd.Reduced(), 3, 0.015),
]
# Cases where the reduction is known to fail, and must say so.
BIASED = [
    ("mixed", "n1", rd.Reduced()),
    ("chaotic_hbar10", "C", _RECURRENCES),
    ("henon_heiles_chaotic", "C", _RECURRENCES),
    ("henon_heiles_island", "C", _RECURRENCES),
]


def describe(method):
    options = ["recurrences"] * method.integrate_constants + ["paper's frame"] * method.paper_frame
    return ", ".join(options) or "none"


def random_packet(rng, dof, hbar=0.7):
    """Chirped and correlated."""
    root, chirp = rng.normal(size=(2, dof, dof)) / 2
    b = root @ root.T + 0.5 * np.eye(dof) + 0.5j * (chirp + chirp.T)
    return rd.WavePacket(*rng.normal(size=(2, dof)), b, hbar)


def assert_within_errors(estimate, truth, sigmas=5, floor=1e-7):
    excess = np.abs(estimate.value - truth) - sigmas * estimate.stderr - floor * np.abs(truth).max()
    assert np.all(excess <= 0), (estimate.value, truth, estimate.stderr)


def assert_covers(run, truth, at=-1):
    """Over 200 keys, 95% intervals hold the truth at one time as often as they should."""
    intervals = np.array([run(key).interval() for key in range(200)])[:, :, at]
    covered = np.mean((intervals[:, 0] < truth[at]) & (truth[at] < intervals[:, 1]))
    assert abs(covered - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 200), covered


SI_HBAR = 1.054571817e-34


class Units(NamedTuple):
    """What one unit of p, of q and of time is."""

    p: float = 1.0
    q: float = 1.0
    t: float = 1.0

    @property
    def hbar(self):
        return self.p * self.q

    def packet(self, p, q):
        return rd.WavePacket(self.p * np.array(p), self.q * np.array(q), self.p / self.q, self.hbar)

    def field(self, p, q):
        """The amplitudes, of which `packet` is a coherent state."""
        return (q / self.q + 1j * p / self.p) / 2**0.5


# An atom in a trap: a micrometre and a millisecond.
SI = Units(SI_HBAR / 1e-6, 1e-6, 1e-3)
ANY_UNITS = [Units(), SI]
