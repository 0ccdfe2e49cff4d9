"""Trajectories in float32, with the rounding's effect measured."""

import re
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import rdmc_jax as rd
from rdmc_jax._capture import in_precision_of
from rdmc_jax._capture.program import all_equations
from rdmc_jax._core import cos_sin
from tests.cases import relative
from tests.spins.classical import along_x, couplings, itself

TS, PACKET = np.linspace(0.5, 3, 6), rd.WavePacket(1.0, 0.5, hbar=0.1)
HBAR = 1.05e-34
GAS = rd.models.bose_gas(16, 10.0, 0.01)
WAVE = GAS.coherent_state(lambda x: 5 + np.cos(np.pi * x / 5))
KERR = rd.models.from_amplitudes(lambda z, t: 0.1 * abs(z[0]) ** 4 + z[0].real * jnp.cos(t))


def position(p, q):
    return q[0]


def mean(H=None, alpha=PACKET, f=position, ts=TS, **settings):
    settings = {"samples": 1024, "sampler": rd.Sobol()} | settings
    return rd.expectation(H or rd.models.quartic(), alpha, f, ts, **settings)


CALLS = {
    "splitting": mean,
    "a driven Kerr mode": partial(mean, KERR, rd.coherent_state(2.0)),
    "a lossy gas": partial(mean, rd.lindblad(GAS, rd.observables.mean_field), WAVE, GAS.density),
    "pair loss": partial(
        mean, rd.lindblad(KERR, lambda p, q: 0.1 * (q + 1j * p) ** 2), rd.coherent_state(2.0)
    ),
    "amplitude": partial(rd.autocorrelation, rd.models.morse(5.0), PACKET, TS[:2], samples=1024),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_the_rounding_is_small_and_step_error_bounds_it(name):
    double, single = CALLS[name](), CALLS[name](precision="single")
    assert single.value.dtype == double.value.dtype
    added = single.step_error - (0 if double.step_error is None else double.step_error)
    assert 1e-9 < relative(single.value - double.value, double.value) < 1e-4
    assert 1 / 100 < relative(single.value - double.value, added) < 1.5
    assert "with the rounding in float32" in repr(single)


def test_only_what_reads_the_trajectories_is_narrow():
    def moved(t, x):
        def move(x):
            looped = lax.fori_loop(0, 3, lambda _, x: x * 1.1, x)
            return cos_sin(looped)[0] * jnp.sin(t) + jax.nn.softplus(x)

        return in_precision_of(move, x)

    t, x = 1e9 + 0.5, np.array([0.3, -1.2])
    for function in (moved, jax.jacfwd(moved, 1), jax.jacrev(moved, 0)):
        np.testing.assert_allclose(function(t, x.astype("float32")), function(t, x), rtol=1e-5)
    program = jax.jit(moved).trace(t, x.astype("float32")).jaxpr
    wide = {e.primitive.name for e in program.eqns if e.outvars[0].aval.dtype == "float64"}
    assert wide <= {"convert_element_type", "scan", "sin"}
    quotients = [e for e in all_equations(program.jaxpr) if e.primitive.name == "div"]
    assert quotients and all(e.outvars[0].aval.dtype == "float32" for e in quotients)


def of_coupled_modes(scale):
    K = np.eye(6) + 0.1

    def H(p, q):
        return p @ K @ p / 2 + jnp.sum(jnp.convolve(q, q) ** 2)

    return H, rd.WavePacket(np.zeros(6), scale * np.ones(6)), position


def of_decaying_spins(scale):
    H = rd.models.spins(scale * couplings(12), couplings(12))
    return rd.lindblad(H, rd.spin_bath(decay=1.0)), along_x(12), itself


@pytest.mark.slow
@pytest.mark.parametrize("problem", [of_coupled_modes, of_decaying_spins])
def test_no_product_is_left_for_a_gpu_to_round_to_ten_bits(problem):
    def total(scale):
        return mean(*problem(scale), ode_tol=1e-3, method=rd.Full(), precision="single").value.sum()

    text = jax.jit(jax.grad(total)).trace(1.0).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*f32.*", text)
    assert products and [each for each in products if "HIGHEST" not in each] == []


@pytest.mark.slow
def test_jit_and_grad_go_through():
    def last(p, precision):
        alpha = rd.WavePacket(p, 0.5, hbar=0.1)
        return mean(alpha=alpha, method=rd.Full(), precision=precision).value[-1]

    value, slope = jax.jit(jax.value_and_grad(last), static_argnums=1)(1.0, "single")
    np.testing.assert_allclose(value, last(1.0, "single"), atol=1e-5)
    ahead, behind = (last(1 + shift, "double") for shift in (1e-4, -1e-4))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-4, rtol=1e-3)


def test_si_units_run_where_their_numbers_fit():
    def H(p, q):
        return p @ p / 2.8e-25 + 1e-7 * q[0] ** 4

    run = partial(mean, H, rd.WavePacket(0.0, 1e-6, 1.4e-22, HBAR), ts=TS * 1e-3)
    np.testing.assert_allclose(run(precision="single").value, run().value, atol=1e-11)


@pytest.mark.slow
def test_si_units_that_underflow_are_refused_and_are_nan_under_jit():
    def H(p, q):  # In float32 its force is 0.
        return p @ p / 2.8e-25 + 1e17 * q[0] ** 8

    def run(q):
        alpha = rd.WavePacket(0.0, q, 1.4e-22, HBAR)
        return mean(H, alpha, ts=TS * 1e-3, method=rd.Full(), precision="single").value

    with pytest.raises(ValueError, match=r'precision must be "double".*SI units'):
        run(1e-6)
    assert np.isnan(jax.jit(run)(1e-6)).all()


def test_a_narrow_packet_warns_and_one_far_from_the_origin_is_refused():
    def H(centre, p, q):
        return p @ p / 2 + (q[0] - centre) ** 4

    with pytest.warns(rd.AccuracyWarning, match='precision="double"') as seen:
        mean(partial(H, 0.0), rd.WavePacket(1.0, 0.5, hbar=1e-10), precision="single")
    assert "of its width" in str(seen[0].message)
    with pytest.raises(ValueError, match="of the packet's width"):
        mean(partial(H, 1e5), rd.WavePacket(1.0, 1e5, hbar=0.1), precision="single")


@pytest.mark.slow
def test_it_warns_once_the_rounding_outweighs_the_noise():
    """The FFT's rounding drains a gas in each step, and the spherical rule has little noise."""
    gas = rd.models.bose_gas(16, 10.0, 1e-5)
    alpha, settings = gas.coherent_state(np.full(16, 100.0)), {"sampler": rd.Spherical()}
    with pytest.warns(rd.AccuracyWarning, match='rounding and the step.*precision="double"'):
        mean(gas, alpha, gas.density, precision="single", **settings)


def test_a_tolerance_that_rounding_misses_warns():
    with pytest.warns(rd.AccuracyWarning, match="misses the tolerance.*float32"):
        mean(ode_tol=1e-10, precision="single")


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="precision must be 'double' or 'single'"):
        mean(precision=np.float32)
    with pytest.raises(ValueError, match="only the built-in solvers"):
        mean(precision="single", solver=diffrax.Tsit5(), ode_tol=1e-4)


def test_a_checkpoint_keeps_its_precision(tmp_path):
    path = tmp_path / "run.nc"
    first = mean(samples=256, checkpoint=path, precision="single")
    resumed = mean(checkpoint=path, precision="single")
    np.testing.assert_allclose(resumed.value, mean(precision="single").value, rtol=1e-12)
    np.testing.assert_array_equal(resumed.step_error, first.step_error)
    with pytest.raises(FileExistsError, match="differs in: precision"):
        mean(checkpoint=path)
    with pytest.raises(ValueError, match="precision"):
        rd.merge([first, mean(key=1)])


@pytest.mark.slow
def test_a_loss_is_minimised_in_single_precision():
    def loss(p):
        alpha = rd.WavePacket(p, 0.5, hbar=0.1)
        return (mean(alpha=alpha, ts=[0.5], precision="single").value[0] - 0.7) ** 2

    assert rd.minimize(loss, 1.0).losses[-1] < 1e-5
