"""Every pair of features gives the right value together, under jit."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm, qmc

import rdmc_jax as rd
from rdmc_jax.observables import mean_field, occupation_variances, occupations

TS, BETA = np.linspace(0, 0.4, 5), rd.WavePacket([1, 0.5], [0.5, 0], 2.0)
K, STEPS = 0.02, 8  # The nonlinearity, and the reference's steps to an output.


def quartic(k):
    return lambda p, q: p @ p / 2 + k * jnp.sum(q**4)


def position(p, q):
    return q[0]


SYSTEMS = {
    "quartic": quartic,
    "quadratic": lambda k: rd.models.harmonic(50 * k),
    "driven": lambda k: lambda p, q, t: quartic(k)(p, q) + jnp.where(t < 0.2, 1, 2) * q[0],
    "lossy": lambda k: rd.lindblad(quartic(k), mean_field),
    "lattice": lambda k: rd.models.bose_hubbard(2, 1.0, k),
    "gas": lambda k: rd.models.bose_gas(2, 3.0, k),
    "of z": lambda k: rd.models.from_amplitudes(lambda z: k * jnp.sum(abs(z) ** 4)),
}
STATES = {
    "packet": lambda x: rd.WavePacket([2 * x, 1], [1, 0]),
    "gaussian": lambda x: rd.GaussianState([2 * x, 1], [1, 0], 0.5),
    "thermal": lambda x: rd.thermal_state(rd.models.harmonic(x), [0, 0], [0, 0], 0.0),
}
# Each estimator comes with its arguments between the state and the times.
ESTIMATORS = {
    "mean": (rd.expectation, [occupations]),
    "variance": (occupation_variances, []),
    "correlation": (rd.correlation, [mean_field, position]),
    "otoc": (rd.otoc, [occupations, position]),
    "return": (rd.return_probability, []),
    "transport": (rd.transport, [BETA]),
    "amplitude": (rd.amplitude, [BETA]),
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


@functools.cache
def plain_paths(system):
    """Runge and Kutta's rule, with any noise added between steps. It gives dx/dp_0 too."""
    H, h = SYSTEMS["quartic" if (is_lossy := system == "lossy") else system](K), TS[1] / STEPS
    timed = H if system == "driven" else lambda p, q, t: H(p, q)

    def velocity(x, t):
        by_p, by_q = jax.grad(timed, (0, 1))(x[:2], x[2:], t)
        return jnp.r_[-by_q, by_p] - is_lossy * x / 2

    def step(x, row):
        t, noise = row[0], is_lossy * (h / 4) ** 0.5 * row[1]
        slopes = [velocity(x := x + noise[0], t)]
        for share in (0.5, 0.5, 1):
            slopes.append(velocity(x + share * h * slopes[-1], t))
        return x + h / 6 * jnp.array([1, 2, 2, 1]) @ jnp.array(slopes) + noise[1], x - noise[0]

    def path(x, noises):
        rows = h * (np.arange(len(noises)) + 0.5), noises
        return jax.jvp(lambda x: jax.lax.scan(step, x, rows)[1][::STEPS], (x,), (jnp.eye(4)[0],))

    return jax.jit(jax.vmap(path))


def plain_mean(system, alpha, estimator):
    """The mean over 16 sets of starts, and its standard error."""
    normals = [norm.ppf(qmc.Sobol(4, seed=seed).random(1024)) for seed in range(16)]
    starts = np.asarray(alpha.centroid) + np.concatenate(normals) @ np.asarray(alpha.factor).T
    noises = np.random.default_rng(0).normal(size=(len(starts), 4 * STEPS + 1, 2, 4))
    x, dx = (np.reshape(each, (16, 1024, 5, 4)) for each in plain_paths(system)(starts, noises))
    z, dz = ((each[..., 2:] + 1j * each[..., :2]) / 2**0.5 for each in (x, dx))
    target, n = alpha if estimator == "return" else BETA, abs(z) ** 2
    offsets = x - np.asarray(target.centroid)
    squares = np.sum(offsets @ np.linalg.inv(target.covariance) * offsets, -1)
    each = {
        "mean": n - 0.5,
        "variance": (n - n.mean((0, 1))) ** 2 - 0.25,
        "correlation": z * x[:, :, :1, 2:3],
        "otoc": (2 * (z.conj() * dz).real) ** 2,
    }.get(estimator, 4 * np.exp(-squares / 2))
    return each.mean((0, 1)), each.mean(1).std(0) / 15**0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The result depends on the grid")
@pytest.mark.parametrize(
    ("system", "state", "estimator", "method", "traced"),
    list(covering_all_pairs(SYSTEMS, STATES, ESTIMATORS, METHODS, TRACED)),
)
def test_a_combination(system, state, estimator, method, traced):
    call, arguments = ESTIMATORS[estimator]
    known_H, known_state = SYSTEMS[system](K), STATES[state](1.0)

    def run(x, key):
        result = call(
            SYSTEMS[system](K * x) if traced == "H" else known_H,
            STATES[state](x) if traced == "state" else known_state,
            *arguments,
            TS * x if traced == "ts" else TS,
            method=getattr(rd, method)(),
            samples=4096,
            key=key if traced == "key" else 0,
        )
        return result.value, result.stderr

    value, stderr = map(np.asarray, jax.jit(run)(1.0, jax.random.key(0)))
    if estimator == "amplitude":
        value, stderr = abs(value) ** 2, 2 * abs(value) * stderr
    truth, noise = plain_mean(system, known_state, estimator)
    # `Reduced` has a bias, and an amplitude has the quantum terms that the reference drops.
    share = 0.03 if method == "Reduced" else 0.01 if estimator == "amplitude" else 1e-4
    slack = share * abs(truth).max()
    assert value.shape == truth.shape
    assert np.all(abs(value - truth) <= 5 * np.hypot(stderr, noise) + slack), (value, truth)
