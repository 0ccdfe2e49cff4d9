"""A vmap gives what a Python loop gives: exactly on a plan, and else within the errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd

TS = np.linspace(0, 1, 5)


def run(p=1.0, stiffness=1.0, ts=TS, **settings):
    def H(p, q):
        return p @ p / 2 + stiffness * jnp.sum(q**4)

    alpha = rd.WavePacket(p, 0.5, hbar=0.1)
    return rd.expectation(H, alpha, lambda p, q: q[0], ts, samples=256, **settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "members"),
    [
        ("p", np.array([1.0, 2.0, 9.0])),
        ("stiffness", np.array([1.0, 30.0])),
        ("ts", np.outer([1, 2], TS)),
        ("key", jax.random.split(jax.random.key(0), 2)),
    ],
)
def test_each_member_is_what_its_own_call_gives(name, members):
    batch = jax.vmap(lambda member: run(**{name: member}))(members)
    for number, member in enumerate(members):
        alone = run(**{name: member})
        error = np.hypot(batch.stderr[number], alone.stderr)
        assert np.all(abs(batch.value[number] - alone.value) <= 5 * error + 1e-12)


@pytest.mark.slow
def test_nested_batches_on_any_axis():
    ps, stiffnesses = np.array([[1.0, 1.2]]), np.array([0.8, 0.9, 1.0])
    plan = run(1.2).plan
    inner = jax.vmap(lambda p, stiffness: run(p, stiffness, plan=plan).value, (1, None), -1)
    table = jax.vmap(inner, (None, 0))(ps, stiffnesses)
    np.testing.assert_allclose(table[1, :, 0], run(1.0, 0.9, plan=plan).value, 1e-9)


def test_a_member_that_is_refused_is_nan_and_spares_the_others():
    def mean(hbar):
        alpha = rd.WavePacket(0, 1, hbar=hbar)
        f, settings = lambda p, q: q[0], {"method": rd.Full(), "samples": 256}
        return rd.expectation(rd.models.harmonic(), alpha, f, TS, **settings).value

    good, bad = jax.vmap(mean)(np.array([0.1, -1.0]))
    np.testing.assert_allclose(good, mean(0.1), atol=1e-7)
    assert np.isnan(bad).all()


def test_a_checkpoint_is_refused_under_vmap(tmp_path):
    with pytest.raises(ValueError, match="checkpoint must be None under jit, vmap or grad"):
        jax.vmap(lambda p: run(p, checkpoint=tmp_path / "run.nc").value)(np.ones(2))
