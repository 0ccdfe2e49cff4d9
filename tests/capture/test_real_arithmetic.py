"""A function of complex amplitudes runs in real arithmetic, and stays the same function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._capture import TracedFunction, capture, degree, real_arithmetic
from rdmc_jax._capture.program import Program
from rdmc_jax.models import from_amplitudes
from rdmc_jax.observables import mean_field
from tests.cases import SI_HBAR

J = np.array([[0, 1 + 0.5j, 0], [1 - 0.5j, 0, 2j], [0, -2j, 0]])
UNARY = [
    jnp.conj,
    jnp.real,
    jnp.imag,
    jnp.abs,
    jnp.negative,
    jnp.square,
    jnp.cumsum,
    jnp.fft.fft,
    jnp.tanh,
    lambda z: z**3,
    lambda z: abs(z) ** 2,
    lambda z: (-0.4 * abs(z)[::-1] / 1.3) ** 4.0,
    lambda z: 1j * z,
    lambda z: (0.3 - 0.2j) * z + 1j,
    lambda z: jnp.exp(0.1j * z),
    lambda z: J @ z,
    lambda z: jnp.roll(z, 1),
    lambda z: z[np.array([2, 2, 0])],
    lambda z: z.at[np.array([0, 5, 1])].get(mode="fill", fill_value=2.0),
    lambda z: jnp.pad(z[1:], (1, 0), constant_values=0.5),
    lambda z: z.at[0].add(1.5),
    lambda z: jnp.where(np.array([True, False, True]), z, 0.7),
]
BINARY = [
    jnp.add,
    jnp.subtract,
    jnp.multiply,
    lambda a, b: a / (2 + abs(b) ** 2),
    lambda a, b: a / (2j + b),
    lambda a, b: jnp.vdot(a, b) + a,
    lambda a, b: jnp.outer(a, b).sum(0),
    lambda a, b: jnp.stack([a, b]).mean(0),
]


def random_function(rng, depth):
    if depth == 0:
        return [mean_field, mean_field, lambda p, q: 1j * p, lambda p, q: q][rng.integers(4)]
    choices = UNARY if rng.random() < 0.7 else BINARY
    outer = choices[rng.integers(len(choices))]
    inner = [random_function(rng, depth - 1) for _ in range(1 + (choices is BINARY))]
    return lambda p, q: outer(*(each(p, q) for each in inner))


@pytest.mark.parametrize("seed", range(8))
def test_random_functions_keep_their_values_and_derivatives(seed):
    """The rewrite is called directly, since a capture would hide its faults by falling back."""
    rng = np.random.default_rng(seed)
    functions = [random_function(rng, 3) for _ in range(6)]

    def plain(p, q):
        return jnp.stack([mean_field(p, q), *(each(p, q) for each in functions)])

    written = capture("f", plain, 3).as_written
    jaxpr, closure = real_arithmetic.in_real_arithmetic(written.program.jaxpr, written.closure)
    rewritten = TracedFunction(closure, [], Program(jaxpr, written.outputs))

    x, dx = (tuple(each) for each in jnp.asarray(rng.normal(size=(2, 2, 3))))
    ours, theirs = jax.jit(lambda: [jax.jvp(f.__call__, x, dx) for f in (rewritten, plain)])()
    np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    ("energy", "expected"),
    [
        (lambda z: jnp.sum(abs(z) ** 4 - 2 * abs(z) ** 2) + z[0].real, 4),
        (lambda z: abs(z)[1] ** 2.0 + jnp.square(0.3 * abs(z[0] - 1j)), 2),
        (lambda z: abs(z[0].real) ** 2, 2),
        (lambda z: jnp.vdot(z, J @ z), 2),
        (lambda z, t: 1j * (z[0] * jnp.exp(1j * t) - z[0].conj() * jnp.exp(-1j * t)), 1),
        (lambda z: jnp.sum(abs(jnp.fft.fft(z)) ** 4), 4),
        (lambda z: abs(z[0]) ** 3, np.inf),
        (lambda z: abs(z[0]) ** -2, np.inf),
    ],
)
def test_even_powers_of_a_modulus_are_polynomials(energy, expected):
    assert degree(capture("H", from_amplitudes(energy), 3, may_be_timed=True)) == expected


@pytest.mark.parametrize("hbar", [1.0, SI_HBAR])
def test_the_motion_about_the_vacuum_is_a_rotation(hbar):
    H = from_amplitudes(lambda z: hbar * (abs(z[0]) ** 2 + abs(z[0]) ** 4), hbar)
    cos, sin = np.cos(0.7), np.sin(0.7)
    M = rd.stability_matrix(H, 0, 0, [0.7])[0]
    np.testing.assert_allclose(M, [[cos, -sin], [sin, cos]], atol=1e-10)


def displaced(force):
    """A mode that is pushed from the vacuum has n = 4 |force|^2 sin(t / 2)^2."""
    H = from_amplitudes(lambda z: abs(z[0]) ** 2 + 2 * (force * z[0]).real)
    return rd.expectation(H, rd.coherent_state(0), lambda p, q: abs(mean_field(p, q)) ** 2, [1.0])


def test_a_quadratic_H_is_exact_and_an_edit_compiles_nothing(compilations):
    for force in (0.3 + 0.4j, -2 + 1j):
        compilations.clear()
        result = displaced(force)
        assert result.sampled_dims == 0
        np.testing.assert_allclose(result.value, 0.5 + 4 * abs(force * np.sin(0.5)) ** 2, 1e-6)
    assert compilations == []


def test_a_part_that_is_0_has_its_gradient():
    def mean(force):
        H = from_amplitudes(lambda z: 2 * (force * z[0]).real)
        settings = {"method": rd.Full(), "sampler": rd.Spherical(), "samples": 64}
        return rd.expectation(H, rd.coherent_state(0), mean_field, [1.0], **settings).value[0, 0]

    # The amplitude moves at the rate -i conj(force).
    assert jax.jvp(mean, (1 + 0j,), (1j,))[1] == pytest.approx(-1)


def test_a_listed_pulse_in_the_imaginary_part_is_still_refused():
    H = from_amplitudes(
        lambda z, t: (1 + 1j * jnp.exp(-(((t - 0.4) / 1e-7) ** 2))) * abs(z[0]) ** 2
    )
    with pytest.raises(ValueError, match="must be real.*at t = 0.4"):
        rd.expectation(H, rd.coherent_state(1), mean_field, [1.0], breaks=[0.4])


def test_a_part_of_a_jump_that_is_not_real_is_still_refused():
    jump = from_amplitudes(lambda z: (1 - 0.25j) * abs(z[0]) ** 2)
    with pytest.raises(ValueError, match="in jumps must be real"):
        rd.expectation(
            rd.lindblad(rd.models.harmonic(), jump), rd.coherent_state(1), mean_field, [1.0]
        )
