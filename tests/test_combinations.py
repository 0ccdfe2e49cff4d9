"""Every pair of features can be traced together under jit. Nothing is run, so this is quick."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax.observables import mean_field, occupation_variances, occupations

TS, BETA = np.linspace(0, 1, 5), rd.WavePacket([2, 1], [1, 0], 2.0)


def quartic(k):
    return lambda p, q: p @ p / 2 + k * jnp.sum(q**4)


def position(p, q):
    return q[0]


SYSTEMS = {
    "quartic": quartic,
    "quadratic": rd.models.harmonic,
    "driven": lambda k: lambda p, q, t: quartic(k)(p, q) + jnp.where(t < 0.5, 1, 2) * q[0],
    "lossy": lambda k: rd.lindblad(quartic(k), mean_field),
    "lattice": lambda k: rd.models.bose_hubbard(2, 1.0, k),
    "gas": lambda k: rd.models.bose_gas(2, 3.0, k),
    "of z": lambda k: rd.models.from_amplitudes(lambda z: k * jnp.sum(abs(z) ** 4)),
}
STATES = {
    "packet": lambda x: rd.WavePacket([3 * x, 1], [1, 0]),
    "gaussian": lambda x: rd.GaussianState([3 * x, 1], [1, 0], 0.5),
    "thermal": lambda x: rd.thermal_state(rd.models.harmonic(x), [0, 0], [0, 0], 0.0),
}
# Each estimator comes with its arguments between the state and the times, and one time's shape.
ESTIMATORS = {
    "mean": (rd.expectation, [occupations], (2,)),
    "variance": (occupation_variances, [], (2,)),
    "correlation": (rd.correlation, [mean_field, position], (2,)),
    "otoc": (rd.otoc, [occupations, position], (2,)),
    "return": (rd.return_probability, [], ()),
    "transport": (rd.transport, [BETA], ()),
    "amplitude": (rd.amplitude, [BETA], ()),
}
METHODS = ["Auto", "Full", "Aligned", "Reduced"]
TRACED = ["H", "state", "ts", "key", "nothing"]
# The manual says why these are refused.
REFUSED = [{"lossy", "amplitude"}]
REFUSED += [{"Reduced", name} for name in ("lossy", "variance", "correlation", "otoc")]


def covering_all_pairs(*features):
    """Choose a few combinations, greedily, in which every allowed pair of features appears."""
    allowed = [c for c in itertools.product(*features) if not any(r <= set(c) for r in REFUSED)]
    unseen = {each: set(itertools.combinations(each, 2)) for each in allowed}
    while pairs := unseen[best := max(allowed, key=lambda each: len(unseen[each]))]:
        yield best
        unseen = {each: own - pairs for each, own in unseen.items()}


@pytest.mark.parametrize(
    ("system", "state", "estimator", "method", "traced"),
    list(covering_all_pairs(SYSTEMS, STATES, ESTIMATORS, METHODS, TRACED)),
)
def test_a_combination_traces(system, state, estimator, method, traced):
    call, arguments, shape = ESTIMATORS[estimator]
    known_H, known_state = SYSTEMS[system](0.1), STATES[state](1.0)

    def value(x, key):
        return call(
            SYSTEMS[system](x) if traced == "H" else known_H,
            STATES[state](x) if traced == "state" else known_state,
            *arguments,
            TS * x if traced == "ts" else TS,
            method=getattr(rd, method)(),
            samples=256,
            key=key if traced == "key" else 0,
        ).value

    assert jax.eval_shape(value, 1.0, jax.random.key(0)).shape == (len(TS), *shape)
