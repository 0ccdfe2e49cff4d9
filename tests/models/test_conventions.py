"""hbar, the name t, and the reality of H are never traps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax.models import from_amplitudes
from rdmc_jax.observables import mean_field, occupations
from tests.cases import SI_HBAR, assert_within_errors

SPRING = rd.models.harmonic()


def mean(f, hbar, H=SPRING):
    return rd.expectation(H, rd.coherent_state(3, hbar=hbar), f, [1.0]).value.ravel()[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "f",
    [
        occupations,
        lambda p, q: rd.observables.one_body_density(p, q)[0, 0],
        jax.jit(lambda p, q: rd.observables.momentum_occupations(p, q)),
        from_amplitudes(lambda z: z.conj() @ z - 0.5),
    ],
    ids=["bare", "in a lambda", "jitted", "from amplitudes"],
)
def test_an_observable_takes_the_hbar_of_each_state_in_turn(f):
    np.testing.assert_allclose([mean(f, hbar) for hbar in (0.5, 1.0, SI_HBAR)], 9, rtol=1e-6)
    np.testing.assert_allclose(f(jnp.ones(1), jnp.ones(1)), 0.5)


def test_an_hbar_that_is_given_stands():
    assert mean(functools.partial(occupations, hbar=1.0), 0.5) == pytest.approx(4.25)
    with pytest.raises(ValueError, match="have the model's hbar"):
        mean(occupations, 0.5, from_amplitudes(lambda z: z.conj() @ z, hbar=1.0))


def test_jumps_and_H_take_it_too():
    system = rd.lindblad(lambda p, q: 0.5 * 2 * occupations(p, q)[0], mean_field)
    result = rd.expectation(system, rd.coherent_state(3, hbar=0.5), mean_field, [1.0])
    assert_within_errors(result, np.array(3 * np.exp(-0.5 - 2j)))


@pytest.mark.optimised
def test_a_traced_hbar_reaches_the_observable():
    f = jax.jit(lambda p, q: occupations(p, q))

    def occupation(hbar):
        return rd.expectation(SPRING, rd.WavePacket(0, 2, hbar=hbar), f, [1.0]).value[0, 0]

    both = jax.jit(jax.value_and_grad(occupation))(0.5)
    np.testing.assert_allclose(both, [2 / 0.5, -2 / 0.5**2], rtol=1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda: rd.models.bose_gas((4, 4), 1.0, 0.1, potential=lambda t, x: x * t),
        lambda: rd.models.bose_gas(8, 1.0, 0.1, dispersion=lambda k, *, t: k * t),
        lambda: rd.models.bose_gas(8, 1.0, 0.1, local=lambda n, t: n * t),
        lambda: rd.models.bose_gas(8, 1.0, 0.1).coherent_state(lambda t: t),
        lambda: from_amplitudes(lambda t, z: t),
        lambda: rd.trajectory(lambda t, p, q: q[0], 0, 1, [1.0]),
        lambda: mean(lambda q, t: q, 1.0),
    ],
)
def test_a_parameter_named_t_is_given_nothing_but_the_time(call):
    with pytest.raises(ValueError, match="A parameter named t is the time"):
        call()


def test_a_time_with_a_default_is_not_held_in_silence():
    def f(p, q, t=0.0):
        return q[0] * 0 + t

    with pytest.warns(UserWarning, match="held at t = 0.0.*remove its default"):
        mean(f, 1.0)
    assert mean(functools.partial(f, t=0.0), 1.0) == 0


def n(z):
    return z.conj() @ z


def pulse(t, width):
    return jnp.exp(-(((t - 6) / width) ** 2))


NOT_REAL = {
    "loss for a while": (lambda z, t: (1 - 0.25j * ((t > 4) & (t < 8))) * n(z), 10),
    "pulse": (lambda z, t: n(z) + pulse(t, 0.1) * z[0], 10),
    "short pulse": (lambda z, t: n(z) + pulse(t, 1e-3) * z[0], 10),
    "one piece": (lambda z, t: n(z) + ((t > 6) & (t < 6.001)) * z[0], 10),
    "slow loss": (lambda z, t: (1 - 5e-6j) * n(z), 1000),
    "absorber far out": (lambda z, t: n(z) * jnp.where(n(z).real > 1e3, 1 - 1j, 1), 10),
}


@pytest.mark.slow
@pytest.mark.parametrize(("hbar", "second"), [(1.0, 1.0), (SI_HBAR, 1e-9)], ids=["plain", "SI"])
@pytest.mark.parametrize("name", NOT_REAL)
def test_an_H_that_is_not_real_is_refused(name, hbar, second):
    energy, end = NOT_REAL[name]
    H = from_amplitudes(lambda z, t: hbar / second * energy(z, t / second), hbar)
    with pytest.raises(ValueError, match=r"must be real.*rd\.lindblad"):
        rd.expectation(H, rd.coherent_state(2, hbar=hbar), occupations, [end * second])


def test_it_is_refused_wherever_it_is_used():
    lossy = from_amplitudes(lambda z: (1 - 5e-6j) * n(z))
    for call in (
        lambda: mean(occupations, 1.0, lossy),
        lambda: mean(occupations, 1.0, jax.jit(lambda p, q: lossy(p, q) + q[0])),
        lambda: mean(lossy, 1.0),
        lambda: rd.trajectory(lossy, 0, 1, [1.0]),
    ):
        with pytest.raises(ValueError, match="must be real"):
            call()


def test_a_loss_of_exactly_0_runs_but_has_no_gradient():
    def occupation(loss, frequency=1.0):
        return mean(occupations, 1.0, from_amplitudes(lambda z: (frequency - 1j * loss) * n(z)))

    with pytest.raises(ValueError, match="must be real.*being differentiated"):
        jax.grad(occupation, (0, 1))(0.0, 1.0)
    run = jax.jit(occupation)
    assert run(0.0) == pytest.approx(9) and np.isnan(run(1e-6))


def test_a_drive_and_its_conjugate_may_be_worked_out_apart():
    def occupation(height):
        forward, back = 1.0 * height, 1.0 * height
        H = from_amplitudes(lambda z: forward * z[0] + back * z[0].conj())
        return mean(occupations, 1.0, H)

    assert jax.grad(occupation)(0.5) == pytest.approx(1.0)


def test_a_root_need_not_be_real_where_the_state_is_not():
    H = from_amplitudes(lambda z: jnp.sqrt(400 - n(z)))
    assert mean(occupations, 1.0, H) == pytest.approx(9, abs=5 * 3 / 128)


@pytest.mark.slow
def test_a_phase_that_cancels_has_a_gradient_of_0():
    def occupation(phase):
        H = from_amplitudes(
            lambda z: (z * jnp.exp(0.3j * phase)).conj() @ z * jnp.exp(0.3j * phase)
        )
        return mean(occupations, 1.0, H)

    assert jax.grad(occupation)(0.7) == pytest.approx(0, abs=1e-6)
