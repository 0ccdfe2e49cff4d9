"""Each error names the argument, the rule and what was given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd

H, ALPHA = rd.models.coupled_quartic(), rd.WavePacket([30, 40], [0, 0])


def run(H=H, alpha=ALPHA, ts=(0, 1), **settings):
    return rd.return_probability(H, alpha, ts, **settings)


def isotropic(p, q):
    return (p @ p + q @ q) / 2


NOT_COMMUTING = [lambda p, q: p[0] ** 2 + q[0] ** 2, lambda p, q: q[0] * p[1] - q[1] * p[0]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rd.WavePacket([0, 0], [0, 0], [[1, 0.2], [0, 1]]), r"b must be symmetric.*0\.2"),
        (lambda: rd.WavePacket(0, 0, -1 + 1j), r"b must have a positive definite real part.*-1"),
        (lambda: rd.WavePacket([0, 0], [0, 0], [1, 2, 3]), r"b must be a scalar or.*1, 2, 3"),
        (lambda: rd.WavePacket(0, 0, hbar=0), "hbar must be positive, but got 0"),
        (lambda: rd.WavePacket([np.nan], 0), "p must be finite.*nan"),
        (lambda: rd.WavePacket([1, 2], [1]), r"p and q must have equal lengths.*\(2, 1\)"),
        (lambda: rd.WavePacket("one", 0), "p must be an array of real numbers.*one"),
        (lambda: rd.WavePacket(1j, 0), "p must be an array of real numbers"),
        (lambda: rd.GaussianState(0, 0, [[1, 2], [2, 1]]), "covariance must be positive definite"),
        (lambda: rd.coherent_state(occupations=[-1]), "occupations must not be negative.*-1"),
        (
            lambda: rd.transport(H, ALPHA, rd.WavePacket([0, 0], [0, 0], hbar=2), [1]),
            "beta.*hbar.*2",
        ),
        (lambda: rd.transport(H, ALPHA, rd.WavePacket(0, 0), [1]), "beta must have alpha's D = 2"),
        (lambda: run(lambda p, q: p**2), r"H must return one real scalar.*\(2,\)"),
        (lambda: run(lambda p, q: np.sum(np.cos(q))), "H must be a JAX function.*NumPy"),
        (lambda: run(lambda p, q: p @ p + q[2]), "H must accept.*D = 2.*out of bounds"),
        (lambda: run(lambda p, q: p @ p + jnp.log(q[0])), "H must be finite at the centroid"),
        (lambda: run(alpha=rd.WavePacket(1, 0)), "q must have length 2"),
        (lambda: run(alpha=[30, 40]), "alpha must be a WavePacket"),
        (lambda: run(ts=[]), "ts must be a non-empty 1-D array"),
        (lambda: run(ts=[0, np.inf]), "ts must be finite.*inf"),
        (lambda: run(samples=0), "samples must be a whole number.*0"),
        (lambda: run(samples=2.5), r"samples must be a whole number.*2\.5"),
        (lambda: run(sample=10), "Did you mean 'samples'"),
        (lambda: run(method="full"), "method must be rd.Auto.*'full'"),
        (lambda: run(sampler=rd.Sobol), "sampler must be rd.Sobol"),
        (lambda: run(key=jax.random.split(jax.random.key(0))), "key must be one JAX key"),
        (lambda: run(ode_tol=-1), "ode_tol must be positive"),
        (lambda: run(solver="rk4"), "solver must be a diffrax solver"),
        (
            lambda: run(method=rd.Reduced(), gradient="score"),
            "gradient must be 'path' with Reduced",
        ),
        (lambda: run(sampler=rd.Grid(), target_stderr=1), "target_stderr must be None with a grid"),
        (
            lambda: run(method=rd.Reduced([lambda p, q: q[0]])),
            r"conserved.*Poisson bracket.* is 30,",
        ),
        (
            lambda: run(isotropic, method=rd.Aligned(NOT_COMMUTING)),
            "commute.*Poisson bracket.*2400",
        ),
        (lambda: rd.models.bose_hubbard(J=[[0, 1], [2, 0]]), "J must be Hermitian"),
        (lambda: rd.models.bose_hubbard(3, U=[1, 2]), "U must be one number or 3"),
        (
            lambda: run(rd.models.bose_hubbard(2, hbar=0.5)),
            "alpha must have the model's hbar = 0.5",
        ),
        (lambda: run(rd.models.from_amplitudes(lambda z: z[0].conj() * z[1])), "must be real"),
        (lambda: rd.lyapunov_exponents(H, [1, 1], [0, 0], 0), "t must not be 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
