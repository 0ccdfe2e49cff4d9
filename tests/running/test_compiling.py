"""What an edit in a notebook compiles, and that it still gives the right answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._capture import compile as mappings


def run(quantity, method, coupling=1.2, scale=0.5, hbar=1.0, times=101, **settings):
    def H(p, q):
        return p @ p / 2 + jnp.sum(q**4) - coupling * q[0] ** 2 * q[1] ** 2

    alpha, ts = rd.WavePacket([30 * hbar, 40], [0, 0], hbar=hbar), np.linspace(0, 1, times)
    if quantity == "overlap":
        return rd.return_probability(H, alpha, ts, method=method, **settings)
    return rd.expectation(H, alpha, lambda p, q: scale * q[0] ** 2, ts, method=method, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["mean", "overlap"])
@pytest.mark.parametrize(
    "method", [rd.Auto(), rd.Reduced(), rd.Full()], ids=lambda m: type(m).__name__
)
def test_an_edit_compiles_nothing(quantity, method, compilations):
    first = run(quantity, method, samples=1024)
    compilations.clear()
    run(quantity, method, coupling=1, scale=2, hbar=0.9, times=1001, samples=4000, key=1)
    run(quantity, method, times=3, samples=48, key=2, check=False)
    # With the first key, so that only the edit can change the answer.
    edits = [{}, {"coupling": 1}, {"hbar": 0.9}, {"scale": 2}]
    same, *edited = (np.asarray(run(quantity, method, samples=1024, **e).value) for e in edits)
    assert compilations == []
    np.testing.assert_array_equal(same, first.value)
    changes = [np.abs(each - same).max() / np.abs(same).max() for each in edited]
    assert min(changes[:2]) > 1e-6
    assert changes[2] == pytest.approx(3 if quantity == "mean" else 0, abs=1e-6)


def test_a_new_structure_is_counted_as_compiling(compilations):
    """So the tests that count none can fail. No other test has these powers."""
    for power in (22, 26):
        compilations.clear()
        rd.trajectory(lambda p, q, power=power: p @ p + jnp.sum(q**power), 0, 0.5, [0.1])
        assert "jit(_follow)" in compilations


@pytest.mark.parametrize("first", [0.0, 0.3])
def test_a_coefficient_may_become_zero_or_cease_to_be(first):
    """Kerr's oscillator turns at the rate 1 + 4 g r^2."""
    ts = np.array([0.5, 1.0])
    for g in (first, 0.3 - first):
        q = rd.trajectory(
            lambda p, q, g=g: (p @ p + q @ q) / 2 + g * (p @ p + q @ q) ** 2, 0, 1, ts
        )[1]
        np.testing.assert_allclose(q[:, 0], np.cos((1 + 4 * g) * ts), atol=1e-7)


def test_times_in_any_order_and_of_any_number_give_the_same_values():
    ts = np.random.default_rng(0).uniform(-3, 3, 150)
    H, alpha = rd.models.harmonic(), rd.WavePacket(0, 1, hbar=1e-12)
    result = rd.expectation(H, alpha, lambda p, q: q[0], ts, method=rd.Full(), samples=64)
    np.testing.assert_allclose(result.value, np.cos(ts), atol=1e-5)


def test_compiled_code_is_dropped_before_the_mappings_run_out(monkeypatch):
    dropped = []
    monkeypatch.setattr(jax, "clear_caches", lambda: dropped.append(True))
    for share, times in ((0.5, 0), (0.9, 1)):
        monkeypatch.setattr(mappings, "_compilations", 100)
        monkeypatch.setattr(mappings, "_share_in_use", lambda share=share: share)
        mappings.make_room_to_compile()
        assert len(dropped) == times


def test_a_new_hbar_compiles_nothing_for_a_lossy_system(compilations):
    system = rd.lindblad(rd.models.harmonic(), rd.observables.mean_field)
    for hbar in (0.8, 0.6):
        compilations.clear()
        alpha = rd.coherent_state(2, hbar=hbar)
        rd.expectation(system, alpha, rd.observables.occupations, [1.0], method=rd.Full())
    assert compilations == []
