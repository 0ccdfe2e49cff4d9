"""Planning gives the same plan on the host as under a trace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._capture import possibly, surely, xp
from rdmc_jax._physics import System
from rdmc_jax._planning import packet_dynamics


def test_known_values_stay_on_the_host(compilations):
    x = jax.device_put(np.arange(7.0))
    total = xp.sum(xp.where(xp.greater(x, 4), x, 0), axis=0)
    assert total == 11
    assert isinstance(total, np.generic)
    assert compilations == []


def test_a_hidden_condition_is_possible_but_not_sure():
    verdicts = []

    def note(x):
        verdicts.append((possibly(x > 0), surely(x > 0)))
        return x

    note(1.0), note(-1.0), jax.jit(note)(1.0), jax.grad(note)(-1.0)
    assert verdicts == [(True, True), (False, False), (True, False), (False, False)]


def test_the_search_finds_the_same_step_under_jit():
    def step(p, tolerance):
        system, alpha = System.of(rd.models.quartic(), 1), rd.WavePacket(p, 0.0)
        return packet_dynamics(system, alpha, jnp.array([0.0, 3.0]), tolerance, None).flow.step

    traced = jax.jit(step, static_argnums=1)
    for p in np.random.default_rng(0).uniform(1, 30, 8):
        assert traced(p, 1e-8) == pytest.approx(step(p, 1e-8), rel=1e-12)
