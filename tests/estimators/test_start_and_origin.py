"""States that are given at another time than 0, and correlations about a later one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from tests.cases import assert_within_errors
from tests.models.units import NATURAL, in_both_units

z = rd.observables.mean_field


def conjugate(p, q):
    return z(p, q).conj()


def oscillator(p, q):
    return 3 * (p @ p + q @ q) / 2


@in_both_units
def test_a_landau_zener_sweep_begins_before_0(units):
    def sweep(z, t):
        n = z.real**2 + z.imag**2
        return units.energy * (t / units.time * (n[0] - n[1]) / 2 + 0.8 * (z[0].conj() * z[1]).real)

    alpha, ts = rd.coherent_state([10, 0], hbar=units.hbar), np.array([-20, 20]) * units.time
    H, f = rd.models.from_amplitudes(sweep), rd.observables.occupations
    n = rd.expectation(H, alpha, f, ts, start=ts[0])
    np.testing.assert_allclose(n.value[:, 0], [100, 39.348], atol=5e-4)
    np.testing.assert_array_equal(n.ts, ts)


@pytest.mark.slow
def test_a_late_start_moves_the_breaks_the_observable_and_the_gradient():
    force = rd.pulse([1000.2, 1000.7], [2.0])

    def moved(start):
        def H(p, q, t):
            return p @ p / 2 - force(t) * q[0]

        alpha, ts = rd.WavePacket(1.0, 0.0), jnp.array([999.0, 1001.0])
        return rd.expectation(
            H, alpha, lambda p, q, t: q[0] + t, ts, start=start, breaks=[1000.4]
        ).value

    np.testing.assert_allclose(moved(1000.0), [998, 1002 + 0.25 + 0.3], rtol=1e-11)
    np.testing.assert_allclose(jax.jacfwd(moved)(1000.0), [-1, -1], rtol=1e-8)


@pytest.mark.slow
def test_a_gass_split_steps_are_given_the_users_time():
    def last(start, delay):
        gas = NATURAL.gas(centre=lambda t: jnp.where(t > delay + 0.2, jnp.sin(t - delay), 0))
        alpha = gas.coherent_state(gas.ground_state(2000, t=start))
        return rd.ensemble(gas, alpha, [start + 0.5], start=start, samples=2)[1]

    np.testing.assert_allclose(last(7.0, 7.0), last(0.0, 0.0), atol=1e-6)


def test_an_error_gives_the_users_time():
    lossy = rd.lindblad(oscillator, lambda p, q, t: jnp.sqrt(12 - t) * z(p, q))
    with pytest.raises(ValueError, match="from t = 12"):
        rd.expectation(lossy, rd.coherent_state(1), z, [13], start=10)
    with pytest.raises(ValueError, match="counted from `start`"):
        rd.expectation(lossy, rd.coherent_state(1), z, [9], start=10)
    with pytest.raises(ValueError, match="origin must not come before"):
        rd.correlation(lossy, rd.coherent_state(1), z, z, [11], start=10, origin=9)


@in_both_units
def test_a_lossy_correlation_holds_on_both_sides_of_its_origin(units):
    lossy = rd.lindblad(lambda p, q: 0 * q[0], lambda p, q: z(p, q) / units.time**0.5)
    alpha, ts = rd.coherent_state(3, hbar=units.hbar), np.array([2.5, 0, 1.0, 0.4, 1.5])
    found = rd.correlation(lossy, alpha, z, conjugate, ts * units.time, origin=units.time)
    expected = 9 * np.exp(-(ts + 1) / 2) + np.exp(-abs(ts - 1) / 2) / 2
    assert_within_errors(found[:, 0], expected, sigmas=4)
    assert found.stderr.max() < 0.02


@pytest.mark.slow
def test_a_two_sided_spectrum_with_losses_survives_a_file(tmp_path):
    lossy, ts = rd.lindblad(oscillator, z), 20 + np.linspace(-16, 16, 321)
    keywords = {"origin": 20, "start": 2, "checkpoint": tmp_path / "run.nc", "samples": 2**13}

    def run(**others):
        f, g = lambda p, q: q[0], lambda p, q: p[0]
        return rd.correlation(lossy, rd.coherent_state(0), f, g, ts, **keywords | others)

    run()
    S = rd.spectrum(rd.load(tmp_path / "run.nc"))
    w = np.asarray(S.frequencies)
    expected = 0.25j * (1 / ((w - 3) ** 2 + 0.25) - 1 / ((w + 3) ** 2 + 0.25))
    assert np.all(np.abs(S.value - expected) < 5 * S.stderr + 5e-3) and S.stderr.max() < 0.06
    for name in ("origin", "start"):
        with pytest.raises(FileExistsError, match=name):
            run(**{name: 3})


@pytest.mark.slow
def test_a_traced_origin_may_lie_anywhere_in_a_closed_system():
    ts = np.array([-1.0, 0.5, 2.0])

    def found(origin):
        alpha, keywords = rd.coherent_state(2), {"method": rd.Full(), "sampler": rd.Spherical()}
        return rd.correlation(oscillator, alpha, z, conjugate, ts, origin=origin, **keywords).value

    both = jax.jit(lambda origin: jax.jvp(found, (origin,), (1.0,)))
    for origin in (-2.0, 0.0, 1.0):
        expected = 4.5 * np.exp(-3j * (ts[:, None] - origin))
        np.testing.assert_allclose(both(origin), [expected, 3j * expected], rtol=0.02)


@pytest.mark.slow
def test_an_amplitudes_spectrum_counts_from_its_start():
    alpha, ts = rd.coherent_state(0.5), np.linspace(0, 30, 301)
    spectra = [rd.spectrum(rd.autocorrelation(oscillator, alpha, ts + t, start=t)) for t in (0, 5)]
    np.testing.assert_allclose(spectra[1].value, spectra[0].value, atol=1e-9)
