"""Schroedinger's and Lindblad's equations for a few spins, in SciPy, and problems for them."""

import functools
import itertools
import json
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import rdmc_jax as rd
from tests.spins.classical import couplings

X, UP, DOWN = [1, 0, 0], [0, 0, 1], [0, 0, -1]
STORED = Path(__file__).parents[1] / "reference" / "spins"


def matrices(spin):
    m = np.arange(spin, -spin - 1, -1)
    lower = np.diag(np.sqrt((spin + m[:-1]) * (spin - m[:-1] + 1)), -1)
    return [(lower + lower.T) / 2, (lower.T - lower) / 2j, np.diag(m)]


class Spins:
    """`s[i][a]` is the operator of a component, and `ket` the product state."""

    def __init__(self, directions, spin=0.5):
        sizes = np.broadcast_to(spin, len(directions))
        own, dims = [matrices(each) for each in sizes], (2 * sizes + 1).astype(int)
        self.s = [
            [
                sp.kron(sp.kron(sp.eye(dims[:i].prod()), m), sp.eye(dims[i + 1 :].prod()), "csr")
                for m in each
            ]
            for i, each in enumerate(own)
        ]
        kets = (
            np.linalg.eigh(np.tensordot(n, each, 1))[1][:, -1]
            for n, each in zip(directions, own, strict=True)
        )
        self.ket = functools.reduce(np.kron, kets).astype(complex)

    def H(self, Jx=0, Jy=0, Jz=0, field=0):
        count = len(self.s)
        H = self.linear(np.broadcast_to(field, (count, 3)))
        for a, J in enumerate((Jx, Jy, Jz)):
            for i, j in zip(*np.nonzero(J := np.triu(J * np.ones((count, count)), 1)), strict=True):
                H += J[i, j] * self.s[i][a] @ self.s[j][a]
        return H

    def linear(self, weights):
        terms = (weights[i, a] * self.s[i][a] for i, a in zip(*np.nonzero(weights), strict=True))
        return sum(terms, 0j * self.s[0][0])

    def jumps(self, decay=0, pump=0, dephasing=0):
        each = [(decay, [1, -1j, 0]), (pump, [1, 1j, 0]), (2 * dephasing, [0, 0, 1])]
        return [
            rate**0.5 * sum(c * op for c, op in zip(weights, own, strict=True))
            for rate, weights in each
            for own in self.s
            if rate
        ]

    def means(self, states):
        return np.array([[[mean(op, x).real for op in own] for own in self.s] for x in states])


def mean(operator, state):
    return np.vdot(state, operator @ state) if state.ndim == 1 else np.trace(operator @ state)


def evolved(H, state, ts, jumps=(), start=0.0):
    """H is an operator, or a list of pairs of a function of t and one. A matrix stays a matrix."""
    terms = H if isinstance(H, list) else [(lambda t: 1, H)]
    if jumps:
        terms = [*terms, (lambda t: -0.5j, sum(L.conj().T @ L for L in jumps))]
        state = np.outer(state, state.conj()) if state.ndim == 1 else state

    def slope(t, flat):
        x = flat.reshape(state.shape)
        moved = sum(-1j * f(t) * (op @ x) for f, op in terms)
        if x.ndim == 2:
            moved += sum(-1j * f(t) * (op @ x.conj().T) for f, op in terms).conj().T
        return (moved + sum(L @ (L @ x.conj().T).conj().T for L in jumps)).ravel()

    found = solve_ivp(slope, (start, ts[-1]), state.ravel(), "DOP853", ts, rtol=1e-10, atol=1e-11)
    return found.y.T.reshape(-1, *state.shape)


def chain(count, is_ring=False):
    bonds = np.roll(np.eye(count), 1, 1) if is_ring else np.eye(count, k=1)
    return bonds + bonds.T


def by_distance(places, power, is_dipolar=False):
    apart = places[:, None] - places
    r = np.linalg.norm(apart, axis=-1) + np.eye(len(places))
    angular = 1 - 3 * (apart[..., -1] / r) ** 2 if is_dipolar else 1
    return (1 - np.eye(len(places))) * angular / r**power


def square(rows, columns, power):
    return by_distance(np.array([*itertools.product(range(rows), range(columns))], float), power)


def rydberg(V):
    """The couplings and fields of Rabi's term and the sum of V n n."""
    return {"Jz": V, "field": np.c_[np.ones(len(V)), np.zeros(len(V)), V.sum(1) / 2]}


class Case(NamedTuple):
    """A mean of spins, which is the sum of `weights` times s."""

    H: object
    alpha: object
    weights: np.ndarray
    ts: np.ndarray
    truth: np.ndarray

    def run(self, **settings):
        f = lambda s: jnp.sum(self.weights * s)  # noqa: E731
        return rd.expectation(self.H, self.alpha, f, self.ts, **settings)


def _weights(count, axis, signs=1):
    return np.eye(3)[axis] * np.c_[signs * np.ones(count)] / count


def _stored(name, model, directions, axis, signs=1, spin=0.5, column=-1):
    table = np.loadtxt(STORED / f"{name}.csv", delimiter=",")
    H = rd.models.spins(**model) if isinstance(model, dict) else model
    weights = _weights(len(directions), axis, signs)
    return Case(H, rd.spin_state(directions, spin), weights, table[:, 0], table[:, column])


def _solved(model, directions, axis, end, signs=1, bath=None, drive=None):
    spins, ts = Spins(directions), np.linspace(0, end, 41)
    H, own, weights = (
        rd.models.spins(**model),
        spins.H(**model),
        _weights(len(directions), axis, signs),
    )
    if drive:
        own = [(lambda t: 1, own), (drive, spins.H(field=UP))]
        H = lambda s, t, H=H: H(s) + drive(t) * s[:, 2].sum()  # noqa: E731
    states = evolved(own, spins.ket, ts, spins.jumps(**bath or {}))
    truth = np.array([mean(spins.linear(weights), state).real for state in states])
    H = rd.lindblad(H, rd.spin_bath(**bath)) if bath else H
    return Case(H, rd.spin_state(directions), weights, ts, truth)


def all_alike(count, Jx, Jz, field, direction, axis, end):
    """Spins that all couple alike, by J / count, stay one large spin."""
    spins, ts = Spins([direction], count / 2), np.linspace(0, end, 41)
    (x, y, z), model = spins.s[0], rd.models.spins(Jx / count, Jx / count, Jz / count, field)
    H = (Jx * (x @ x + y @ y) + Jz * z @ z) / (2 * count) + spins.H(field=field)
    truth = spins.means(evolved(H, spins.ket, ts))[:, 0, axis] / count
    return Case(model, rd.spin_state([direction] * count), _weights(count, axis), ts, truth)


def _dipoles(count, seed):
    J = by_distance(np.random.default_rng(seed).uniform(0, count ** (1 / 3), (count, 3)), 3, True)
    return np.clip(J / np.median(abs(J).max(1)), -8, 8)


def xy(J, delta=0):
    return {"Jx": J, "Jy": J, "Jz": delta * J}


def _spin_1(s):
    return rd.models.spins(**xy(chain(8, True)))(s) + 3 * jnp.sum(s[:, 2] ** 2)


def _stored_dipoles():
    return np.array(json.loads((STORED / "dip1.csv").read_text().splitlines()[0][2:])["J"])


_RING, _ODD = chain(12, True), (-1) ** np.arange(16)
_DECAYING = rd.lindblad(rd.models.spins(**rydberg(16 * chain(6, True))), rd.spin_bath(1))
REFERENCES = {
    "ryd16": lambda n: _stored(n, rydberg(16 * _RING), [DOWN] * 12, 2),
    "xxz": lambda n: _stored(n, xy(_RING, 0.5), [UP, DOWN] * 6, 2, _ODD[:12]),
    "tfi": lambda n: _stored(n, {"Jz": _RING, "field": [0.5, 0, 0]}, [UP] * 12, 2),
    "dip1": lambda n: _stored(n, xy(_stored_dipoles()), [X] * 12, 0),
    "ryd16_decay": lambda n: _stored(n, _DECAYING, [DOWN] * 6, 2),
    "spin1_D3": lambda n: _stored(n, _spin_1, [X] * 8, 0, spin=1, column=1),
    "xy": lambda n: _stored(n, xy(square(3, 4, 3)), [X] * 12, 0),
    "ion": lambda n: _stored(n, {"Jz": couplings(12, 1), "field": X}, [UP] * 12, 2),
    "ising": lambda n: _stored(n, {"Jz": couplings(12)}, [X] * 12, 0),
    "lmg": lambda n: _stored(n, {"Jz": 1 / 12, "field": X}, [UP] * 12, 2),
}
_rng = np.random.default_rng
OTHERS = {
    "blockade, 4 by 4": lambda _: _solved(rydberg(6 * square(4, 4, 6)), [DOWN] * 16, 2, 8),
    "swept blockade": lambda _: _solved(
        rydberg(5 * couplings(15, 6)), [DOWN] * 15, 2, 10, drive=lambda t: 3 - 0.6 * t
    ),
    "domain wall": lambda _: _solved(
        xy(chain(16)), [UP] * 8 + [DOWN] * 8, 2, 10, np.repeat([1, -1], 8)
    ),
    "one excitation": lambda _: _solved(
        xy(chain(16)), [UP] + [DOWN] * 15, 2, 8, 16 * np.eye(16)[3]
    ),
    "random fields": lambda _: _solved(
        xy(chain(16), 1) | {"field": np.outer(_rng(1).uniform(-3, 3, 16), UP)},
        [UP, DOWN] * 8,
        2,
        10,
        _ODD,
    ),
    "Heisenberg, 4 by 4": lambda _: _solved(
        xy(np.round(square(4, 4, 6)), 1),
        np.outer(checks := (-1) ** np.indices((4, 4)).sum(0).ravel(), UP),
        2,
        5,
        checks,
    ),
    "16 dipoles": lambda _: _solved(xy(_dipoles(16, 0), -2), [X] * 16, 0, 4),
    "18 dipoles": lambda _: _solved(xy(_dipoles(18, 1)), [X] * 18, 0, 8),
    "tilted Ising": lambda _: _solved({"Jz": chain(16), "field": [0.7, 0, 0.4]}, [X] * 16, 0, 10),
    "Ising, off its plane": lambda _: _solved({"Jz": couplings(16, 3)}, [[1, 0, 1]] * 16, 0, 10),
    "18 ions": lambda _: _solved({"Jz": couplings(18, 0.7), "field": X}, [UP] * 18, 2, 10),
    "spin glass": lambda _: _solved(
        {"Jz": np.triu(_rng(2).normal(size=(16, 16)), 1) / 2, "field": X}, [UP] * 16, 2, 8
    ),
    "24 alike": lambda _: all_alike(24, 0, 4, X, UP, 2, 30),
    "50 alike": lambda _: all_alike(50, 0, 3, X, X, 0, 40),
    "200 alike": lambda _: all_alike(200, 0, 1, X, UP, 2, 60),
    "200 alike, unstable": lambda _: all_alike(200, 0, 4, X, X, 0, 40),
    "200 alike, XY": lambda _: all_alike(200, 1, 0, [0, 0, 0], X, 0, 60),
    "decaying blockade": lambda _: _solved(
        rydberg(4 * chain(9, True)), [DOWN] * 9, 2, 8, bath={"decay": 0.3}
    ),
    "decaying Neel state": lambda _: _solved(
        xy(chain(9), 0.5), ([UP, DOWN] * 5)[:9], 2, 6, _ODD[:9], {"decay": 0.2}
    ),
    "dephased Ising": lambda _: _solved(
        {"Jz": 2 * chain(9, True), "field": X}, [UP] * 9, 2, 8, bath={"dephasing": 0.2}
    ),
}


@functools.cache
def case(name):
    return (REFERENCES | OTHERS)[name](name)
