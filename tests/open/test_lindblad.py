"""Open systems against the master equation, and what their noise may depend on."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax.observables import mean_field, occupations
from tests.cases import assert_within_errors

HBARS = pytest.mark.parametrize("hbar", [1.0, 0.7])


def nothing(p, q):
    return 0.0


def of_z(function, hbar=1.0):
    return lambda p, q: function(mean_field(p, q, hbar)[0])


def moments(hbar=1.0):
    return of_z(lambda z: jnp.array([z.real, z.imag, z.real**2 + z.imag**2 - 0.5]), hbar)


def kerr_cavity(hbar=1.0):
    def energy(z, t):
        x = z[0].real ** 2 + z[0].imag ** 2
        return hbar * (0.01 * (x * x - 2 * x + 0.5) + 12 * jnp.sin(t) * z[0].real)

    return rd.lindblad(rd.models.from_amplitudes(energy, hbar), of_z(lambda z: z, hbar))


def assert_near(result, truth, truncation=0.0):
    """`truncation` is what the Wigner method itself may be off by, as a share of the value."""
    slack = 4 * result.stderr + result.step_error + truncation * np.abs(truth) + 1e-4
    assert np.all(np.abs(result.value - np.array(truth)) <= slack), (result.value, result.stderr)
    assert np.linalg.norm(result.step_error) < 0.5 * np.linalg.norm(result.stderr)


@pytest.mark.slow
@HBARS
def test_a_driven_lossy_kerr_cavity(hbar):
    vacuum = rd.coherent_state(0, hbar=hbar)
    result = rd.expectation(kerr_cavity(hbar), vacuum, moments(hbar), [2.0])
    assert_near(result, [[-1.5577, -5.6808, 34.791]], truncation=5e-5)
    assert "energy drift" not in repr(result) and "step error" in repr(result)


@pytest.mark.slow
@HBARS
def test_dephasing(hbar):
    system = rd.lindblad(nothing, lambda p, q: 0.3**0.5 * occupations(p, q, hbar))
    result = rd.expectation(system, rd.coherent_state(6, hbar=hbar), moments(hbar), [2.0])
    assert_near(result, [[4.4449, 0, 36]])
    # The occupation is conserved, and must not draw the step down after its vanishing noise.
    assert result.plan.subtraction.weights[0, 2] == 0 and result.plan.step > 0.01


@pytest.mark.slow
@HBARS
def test_two_body_loss(hbar):
    system = rd.lindblad(nothing, of_z(lambda z: 0.1 * z * z, hbar))
    alpha = rd.coherent_state(7, hbar=hbar)
    result = rd.expectation(system, alpha, lambda p, q: occupations(p, q, hbar)[0], [0.5, 1, 2])
    assert_near(result, np.array([32.928, 24.830, 16.677]), truncation=1e-3)


@pytest.mark.slow
@HBARS
def test_the_lossy_vacuum_and_its_spectrum(hbar):
    system = rd.lindblad(nothing, of_z(lambda z: 2**0.5 * z, hbar))
    vacuum, ts = rd.coherent_state(0, hbar=hbar), np.linspace(0, 16, 321)
    size = rd.expectation(system, vacuum, of_z(lambda z: abs(z) ** 2, hbar), ts[::40])
    assert_within_errors(size, np.array(0.5))
    both = rd.correlation(system, vacuum, of_z(lambda z: z, hbar), of_z(jnp.conj, hbar), ts)
    assert_within_errors(both, np.exp(-ts) / 2)
    power = rd.spectrum(both)
    assert_within_errors(power, 1 / (1 + power.frequencies**2), floor=1e-3)


@pytest.mark.slow
def test_a_warm_bath_and_a_loss_that_two_modes_share():
    def warm(p, q):
        z = mean_field(p, q)
        return {"down": (0.5 * 3) ** 0.5 * z, "up": (0.5 * 2) ** 0.5 * z.conj()}

    H, alpha, ts = rd.models.harmonic(), rd.coherent_state([3, 0]), np.array([0.0, 1.0, 4.0])
    problem = rd.lindblad(H, warm), alpha, occupations, ts
    result = rd.expectation(*problem, samples=4096, method=rd.Full())
    assert_within_errors(result, 2 + np.outer(np.exp(-ts / 2), [7, -2]))
    assert result.record.settings["solver"] == "LinearLoss"

    shared = rd.lindblad(H, lambda p, q: mean_field(p, q).sum())
    result = rd.expectation(shared, alpha, occupations, ts, samples=4096, method=rd.Aligned())
    assert_within_errors(result, 2.25 * (1 + np.outer(np.exp(-ts), [1, -1])) ** 2)
    assert result.record.settings["solver"] == "FrozenNoise"


@pytest.mark.slow
def test_a_loss_that_is_switched_off_and_an_overlap():
    system = rd.lindblad(nothing, lambda p, q, t: jnp.where(t < 0.7, mean_field(p, q), 0))
    alpha, ts = rd.coherent_state(2), np.array([0.5, 2.0])
    result = rd.return_probability(system, alpha, ts)
    assert_within_errors(result, np.exp(-4 * np.expm1(-np.minimum(ts, 0.7) / 2) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["lattice", "gas"])
def test_the_models_lose_particles_at_the_given_rate(model):
    if model == "gas":
        H = rd.models.bose_gas(16, 8.0, 0.01, hbar=0.7)
        alpha = H.coherent_state(lambda x: 10 + np.cos(np.pi * x / 4))
    else:
        H = rd.models.bose_hubbard(3, U=0.02, hbar=0.7)
        alpha = rd.coherent_state(occupations=[60, 30, 10], hbar=0.7)
    system = rd.lindblad(H, lambda p, q: 0.3**0.5 * mean_field(p, q, 0.7))
    ts, number = np.array([0.5, 2.0]), lambda p, q: occupations(p, q, 0.7).sum()
    result = rd.expectation(system, alpha, number, ts, samples=2048)
    assert_within_errors(result, (alpha.centroid @ alpha.centroid) / 1.4 * np.exp(-0.3 * ts))


@pytest.mark.slow
def test_a_gas_with_three_body_loss_is_split_and_agrees_with_plain_steps():
    gas = rd.models.bose_gas(8, 8.0, 0.01)
    alpha, ts = gas.coherent_state(lambda x: 10 + np.cos(np.pi * x / 4)), [0.5, 1.5]
    split, plain = (
        rd.expectation(
            rd.lindblad(H, lambda p, q: 0.003 * mean_field(p, q) ** 3),
            alpha,
            gas.density,
            ts,
            samples=2048,
            key=key,
        )
        for key, H in enumerate([gas, lambda p, q: gas(p, q)])
    )
    assert np.all(np.abs(split.value - plain.value) < 5 * np.hypot(split.stderr, plain.stderr))
    assert split.value[-1].mean() < 80


def test_chunks_resuming_and_jit_change_nothing(tmp_path):
    problem = kerr_cavity(), rd.coherent_state(0), moments(), [0.5, 1.0]
    whole = rd.expectation(*problem, samples=512, key=3)
    rd.expectation(*problem, samples=208, key=3, checkpoint=tmp_path / "run.nc")
    others = [
        rd.expectation(*problem, samples=512, key=3, chunk_size=48),
        rd.expectation(*problem, samples=512, key=3, checkpoint=tmp_path / "run.nc"),
        jax.jit(lambda key: rd.expectation(*problem, samples=512, key=key))(jax.random.key(3)),
    ]
    for other in others:
        np.testing.assert_allclose(other.value, whole.value, rtol=1e-11)
        np.testing.assert_allclose(other.step_error, whole.step_error, rtol=1e-5)
    more = rd.expectation(*problem, samples=512, key=4)
    assert not np.allclose(more.value, whole.value, rtol=1e-6)
    assert rd.merge([rd.load(tmp_path / "run.nc"), more]).samples == 1024
    other_rate = rd.lindblad(problem[0].H, of_z(lambda z: 1.1 * z))
    with pytest.raises(FileExistsError, match="differs in: jumps"):
        rd.expectation(other_rate, *problem[1:], key=3, checkpoint=tmp_path / "run.nc")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["loss", pytest.param("dephasing", marks=pytest.mark.slow)])
def test_gradients_reach_the_rates(kind):
    jump, truth = {
        "loss": (mean_field, lambda rate: 9 * jnp.exp(-1.5 * rate)),
        "dephasing": (occupations, lambda rate: 4.75 + 4.5 * jnp.exp(-3 * rate) - 0.5),
    }[kind]

    def mean(rate, key):
        system = rd.lindblad(nothing, lambda p, q: jnp.sqrt(rate) * jump(p, q))
        alpha, f = rd.coherent_state(3), lambda p, q: q[0] ** 2 / 2
        return rd.expectation(system, alpha, f, [1.5], samples=1024, key=key).value[0]

    found = rd.gradient(mean, 0.4)
    assert abs(found.grad - jax.grad(truth)(0.4)) < 5 * found.stderr < 0.2 * abs(found.grad)


def test_what_makes_no_sense_is_refused_by_name():
    system, alpha = rd.lindblad(nothing, mean_field), rd.coherent_state(1)
    for words, settings in [
        ("but got Reduced", {"method": rd.Reduced()}),
        ("but got Spherical", {"sampler": rd.Spherical()}),
        ("but got Grid", {"sampler": rd.Grid()}),
        ("constants must be empty", {"method": rd.Auto(nothing)}),
        ("breaks must be None", {"breaks": [0.5]}),
        ("ReversibleHeun is not one", {"solver": diffrax.ReversibleHeun()}),
    ]:
        with pytest.raises(ValueError, match=words):
            rd.expectation(system, alpha, occupations, [1.0], **settings)
    with pytest.raises(ValueError, match="cannot be run backward"):
        rd.expectation(system, alpha, occupations, [-1.0])
    with pytest.raises(ValueError, match="Euler is right only for jumps that are linear"):
        rd.ensemble(rd.lindblad(nothing, occupations), alpha, [1.0], solver=diffrax.Euler())
    with pytest.raises(TypeError, match="an open system"):
        rd.trajectory(system, 0, 1, [1.0])
    with pytest.raises(ValueError, match="must be real"):
        rd.ensemble(rd.lindblad(nothing, rd.models.from_amplitudes(lambda z: z)), alpha, [1.0])
    with pytest.raises(ValueError, match="jumps must be a function"):
        rd.lindblad(nothing, [0.1])
    with pytest.raises(TypeError, match="must be a Gaussian"):
        rd.return_probability(system, rd.number_state([30]), [1.0])


@pytest.mark.slow
@pytest.mark.parametrize("around", [lambda f: f, jax.jit], ids=["vmap", "jit of vmap"])
def test_a_batch_of_rates_and_drives(around):
    def mean(rate, force):
        def H(p, q, t):
            return -force * t * q[0]

        system = rd.lindblad(H, lambda p, q: jnp.sqrt(2 * rate) * mean_field(p, q))
        return rd.expectation(system, rd.WavePacket(0, 0), lambda p, q: p[0], [1.0], samples=4096)

    rates, forces = jnp.array([0.5, 2.0]), jnp.array([1.0, 3.0])
    truth = forces * (rates - 1 + jnp.exp(-rates)) / rates**2
    assert_within_errors(around(jax.vmap(mean))(rates, forces), truth[:, None])
