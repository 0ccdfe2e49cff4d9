"""The motion of closed spins, against closed forms and against all their starts."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO  # noqa: TID251

import rdmc_jax as rd
from rdmc_jax._physics import System
from tests.spins.classical import all_starts, along_x, assert_agrees, couplings, itself, precessed

RNG = np.random.default_rng(3)
DIRECTIONS, FIELDS = RNG.normal(size=(2, 3, 3))
JS = [(lambda a: np.triu(a, 1) + np.triu(a, 1).T)(RNG.normal(size=(3, 3))) for _ in "xyz"]
THREE, STARTS, TS = rd.spin_state(DIRECTIONS), all_starts(DIRECTIONS), [0.5, 1.5]
# Each block then holds every one of the 64 starts.
WHOLE = {"samples": 2**11, "ode_tol": 1e-9}


def exchange(s):
    return np.einsum("aij,nja->nia", JS, s)


def test_ising_spins_are_exact_for_any_couplings():
    J, ts = np.triu(np.random.default_rng(0).normal(size=(12, 12)), 1), np.array([0.3, 1, 4])
    result = rd.expectation(rd.models.spins(Jz=J), along_x(12), lambda s: s[:, 0], ts)
    assert_agrees(result, np.cos((J + J.T) * ts[:, None, None] / 2).prod(2) / 2)
    assert result.stderr.max() < 0.01 and result.energy_drift < 1e-12
    assert "orthogonal arrays" in str(result) and "in 24 of 24 dimensions" in str(result)


@pytest.mark.slow
def test_the_xy_chain_has_the_mean_over_all_its_starts():
    table = np.loadtxt(Path(__file__).parents[1] / "reference/spins/xy_8.csv", delimiter=",")
    H, truth = rd.models.spins(couplings(8), couplings(8), 0, [0, 0, 0.3]), table[:, 1:]
    assert_agrees(rd.expectation(H, along_x(8), jnp.ravel, table[:, 0]), truth)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("H", "field", "solver"),
    [
        (rd.models.spins(*JS, FIELDS), lambda s, t: exchange(s) + FIELDS, "SplitStep"),
        (
            rd.models.spins(*JS, lambda t: FIELDS * jnp.cos(2 * t)),
            lambda s, t: exchange(s) + FIELDS * np.cos(2 * t),
            "SplitStep",
        ),
        (
            lambda s, t: jnp.einsum("aij,ia,ja", np.array(JS), s, s) / 2 + t * (s[0, 1] + 5),
            lambda s, t: exchange(s) + t * np.eye(3)[0, :, None] * np.eye(3)[1],
            "SplitStep",
        ),
        (
            lambda s, t: t * s[0, 2] * s[1, 2] + s[:, 0].prod() * 0 + jnp.sin(s[0, 0] * s[2, 1]),
            lambda s, t: np.einsum(
                "kn,kia->nia",
                [
                    t * s[:, 1, 2],
                    t * s[:, 0, 2],
                    # The operator's square is 1/16, so its sine is a multiple of it.
                    *4 * np.sin(0.25) * np.array([s[:, 2, 1], s[:, 0, 0]]),
                ],
                np.eye(9)[[2, 5, 0, 7]].reshape(4, 3, 3),
            ),
            "Extrapolation",
        ),
    ],
    ids=["model", "driven model", "own function", "no polynomial"],
)
def test_any_hamiltonian_gives_the_mean_over_all_starts(H, field, solver):
    result = rd.expectation(H, THREE, itself, TS, start=-1, **WHOLE)
    assert result.record.settings["solver"] == solver
    np.testing.assert_allclose(result.value, precessed(field, STARTS, TS, -1).mean(1), atol=1e-7)


def test_a_field_whose_energy_scale_could_cancel_turns_a_spin_in_any_units():
    rate = 2e9
    result = rd.expectation(
        lambda s: rate * (s[0, 0] + s[0, 2]), along_x(1), itself, [np.pi / 2**0.5 / rate]
    )
    np.testing.assert_allclose(result.value, [[[0, 0, 0.5]]], atol=1e-7)


J = couplings(4)
SPLITS = {
    "dot": (lambda s: s[:, 0] @ J @ s[:, 0] + s[:, 2].sum(), [(0, False), (2, True)]),
    "roll": (lambda s: jnp.sum(s * jnp.roll(s, 1, 0)), [(0, False), (1, False), (2, False)]),
    "field between": (
        lambda s: jnp.sum(s[1:, :2] * s[:-1, :2]) + s[0, 2],
        [(0, False), (2, True), (1, False)],
    ),
    "quench": (lambda s, t: jnp.where(t > 9, s[0, 0] * s[1, 0], s[2, 1]), [(0, False), (1, True)]),
    "three bodies": (lambda s: s[0, 2] * s[1, 2] * s[2, 2], [(2, False)]),
    "cross": (lambda s: jnp.cross(s[0], s[1])[2], None),
    "cross of height 0": (lambda s: s[0, 0] + 0.0 * s[0, 1] * s[1, 2], None),
    "late cross": (lambda s, t: s[0, 0] * jnp.where(t > 9, s[1, 1], s[1, 0]), None),
    "flagged cross": (lambda s, t: s[0, 0] * (s[1, 1] * (t > 9)) + s[0, 1], None),
    "flagged field": (lambda s, t: s[0, 0] + s[1, 1] * (1 * (t > 9)), [(0, True), (1, True)]),
    "moving index": (lambda s, t: s[0, 0] * s[1, 1 * (t > 9)], None),
}


@pytest.mark.slow
@pytest.mark.parametrize(("H", "terms"), SPLITS.values(), ids=SPLITS)
def test_only_a_function_that_never_mixes_components_is_split(H, terms):
    split = System.of(H, along_x(4).space).split
    assert (split and [(term.axis, term.is_linear) for term in split.terms]) == terms


def test_couplings_that_change_in_time_are_not_kept_as_a_matrix():
    def kept(H):
        return System.of(H, along_x(4).space).split.terms[0].couplings

    np.testing.assert_allclose(kept(lambda s, t: s[:, 2] @ J @ s[:, 2] + t * s[0, 2]), 2 * J)
    assert kept(lambda s, t: s[:, 2] @ J @ s[:, 2] * (t > 9)) is None


def test_all_forms_of_the_couplings_give_one_energy():
    rng = np.random.default_rng(1)
    s, chain = rng.normal(size=(40, 3)), np.diag(rng.normal(size=39), 1)
    star = np.outer(np.eye(40)[0], np.r_[0, rng.normal(size=39)])
    for upper in (chain, star, np.triu(rng.normal(size=(40, 40)), 1)):
        both, truth = upper + upper.T, s[:, 1] @ upper @ s[:, 1]
        forms = [upper, both.tolist(), both + np.diag([np.inf] * 40), scipy.sparse.csr_array(both)]
        forms += [
            scipy.sparse.dia_array(chain) if upper is chain else scipy.sparse.coo_matrix(upper)
        ]
        for form in (*forms, padded := BCOO.fromdense(both, nse=1600)):
            assert float(rd.models.spins(Jy=form)(s)) == pytest.approx(truth)
        assert float(jax.jit(lambda J: rd.models.spins(Jy=J)(s))(padded)) == pytest.approx(truth)
    everyone = s[:, 2] @ np.triu(np.ones((40, 40)), 1) @ s[:, 2]
    assert float(rd.models.spins(Jz=0.3)(s)) == pytest.approx(0.3 * everyone)
    assert np.isnan(jax.jit(lambda J: rd.models.spins(J)(s))(chain.T))


def test_an_uneven_network_has_its_forces_and_their_slopes_with_no_scatter():
    """On a GPU, the order of a scatter's sum changes from run to run."""
    rng, reach = np.random.default_rng(2), 1 / np.arange(1, 61) ** 0.7
    rows, columns = np.nonzero(np.triu(rng.random((60, 60)) < 9 * np.outer(reach, reach), 1))
    weights = rng.normal(size=len(rows))
    s = jnp.asarray(rng.normal(size=(61, 3)))  # The last spin has no neighbour.
    H = rd.models.spins(Jz=scipy.sparse.coo_array((weights, (rows, columns)), (61, 61)))
    (term,), J = H.terms, np.zeros((61, 61))
    J[rows, columns] = J[columns, rows] = weights
    assert (J != 0).sum(1).max() > 32
    np.testing.assert_allclose(term.rates(s[:, 2], None), J @ s[:, 2], atol=1e-13)
    assert "scatter" not in jax.jit(lambda z: term.rates(z, None)).lower(s[:, 2]).as_text()

    def energy(weights):
        return rd.models.spins(Jz=BCOO((weights, np.c_[rows, columns]), shape=(61, 61)))(s)

    np.testing.assert_allclose(jax.grad(energy)(weights), s[rows, 2] * s[columns, 2], atol=1e-13)


def test_starts_have_the_spins_moments_and_rotations_keep_their_lengths():
    sizes, n = (
        np.array([0.5, 10, 0.5, 1]),
        np.array([[0, 0, 1], [0, 0.6, 0.8], [0, 0, -1], [1, 0, 0]]),
    )
    s = rd.ensemble(rd.models.spins(J, 2 * J), rd.spin_state(7 * n, sizes), [0, 2], samples=4096)
    assert s.shape == (2, 4096, 4, 3)
    np.testing.assert_allclose(abs(s[0, :, ::2]), 0.5)
    across = (np.eye(3) - n[:, :, None] * n[:, None]) * sizes[:, None, None] / 2
    offsets, errors = s[0] - sizes[:, None] * n, 5 * np.sqrt(2 / 4096) * sizes / 2
    assert np.all(abs(offsets.mean(0)) <= np.sqrt(2 / sizes)[:, None] * errors[:, None])
    assert np.all(
        abs(np.einsum("nia,nib->iab", offsets, offsets) / 4096 - across).max((1, 2)) <= errors
    )
    np.testing.assert_allclose(*np.sum(s**2, -1), rtol=1e-12)


def test_a_spin_echo_of_stages_and_kicks_undoes_the_fields():
    J, flip = JS[2], lambda s: s * np.array([1, -1, -1])
    H = rd.models.spins(Jz=J, field=FIELDS * [0, 0, 5])
    result = rd.expectation(
        rd.sequence([(H, 0.7), flip, (H, 0.7)]), along_x(3), itself, [1.4], **WHOLE
    )
    np.testing.assert_allclose(
        result.value[0], np.outer(np.cos(0.7 * J).prod(1), [0.5, 0, 0]), atol=1e-9
    )


def test_two_time_quantities_and_the_spectrum_of_a_precessing_spin():
    H, up, ts = (
        rd.models.spins(field=[0, 0, 2.0]),
        rd.spin_state([0, 0, 1]),
        np.linspace(0, 30, 301),
    )
    plus, minus = (lambda s, sign=sign: s[0, 0] + sign * s[0, 1] for sign in (1j, -1j))
    correlation = rd.correlation(H, up, minus, plus, ts, samples=128)
    np.testing.assert_allclose(correlation.value, np.exp(-2j * ts) / 2, atol=1e-9)
    spectrum = rd.spectrum(correlation)
    assert abs(spectrum.ts[np.argmax(spectrum.value.real)]) == pytest.approx(2, abs=0.1)
    otoc = rd.otoc(H, up, lambda s: s[0, 0], lambda s: s[0, 1], ts[:9], samples=128)
    np.testing.assert_allclose(otoc.value, np.cos(2 * ts[:9]) ** 2 / 4, atol=1e-9)


def test_an_otoc_is_the_squared_response_to_a_small_rotation():
    result = rd.otoc(rd.models.spins(*JS), THREE, itself, lambda s: s[0, 2], TS, **WHOLE)
    nudge = 1e-4 * np.cross([0, 0, 1], STARTS) * np.eye(3)[0, :, None]
    ahead, behind = (precessed(lambda s, t: exchange(s), STARTS + x, TS) for x in (nudge, -nudge))
    np.testing.assert_allclose(result.value, np.mean(((ahead - behind) / 2e-4) ** 2, 1), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("hbar", [1.0, 1.05e-34])
def test_spins_exchange_their_energy_with_a_mode(hbar):
    """Far from saturation a large spin is an oscillator, and the two swap their amplitudes."""
    size = 5000

    def H(p, q, s):
        z = rd.observables.mean_field(p, q)[0]
        return hbar * 2 * (z.real * s[0, 0] - z.imag * s[0, 1]) / (2 * size) ** 0.5

    alpha = rd.product_state(rd.coherent_state(2.0, hbar=hbar), rd.spin_state([0, 0, -1], size))
    ts = np.array([0.5, np.pi / 2])
    result = rd.expectation(
        H, alpha, lambda p, q, s: rd.observables.mean_field(p, q)[0], ts, samples=1024
    )
    assert_agrees(result, 2 * np.cos(ts), 4 / size)
    p, q, s = rd.ensemble(H, alpha, ts, samples=32)
    excitations = (p * p + q * q)[..., 0] / (2 * hbar) + s[..., 0, 2]
    np.testing.assert_allclose(*excitations, atol=1e-4)


@pytest.mark.slow
def test_a_histogram_and_single_precision_serve_spins():
    f = rd.observables.histogram(lambda s, t: t * s[0, 1], [-2, 0, 2])
    result = rd.expectation(rd.models.spins(*JS), THREE, f, TS, precision="single", samples=2**11)
    above = 0.5 + precessed(lambda s, t: exchange(s), STARTS, TS)[:, :, 0, 1].mean(1)
    np.testing.assert_allclose(result.value, np.stack([1 - above, above], 1), atol=1e-5)


@pytest.mark.slow
def test_a_function_of_modes_alone_or_of_spins_alone_is_given_only_those():
    """Otherwise `occupations` would take s for its hbar."""
    alpha, H = (
        rd.product_state(rd.coherent_state(3.0), along_x(2)),
        rd.models.spins(field=[0, 0, 1.0]),
    )
    result = rd.expectation(H, alpha, rd.observables.occupations, [1.0], samples=1024)
    assert result.value.shape == (1, 1)
    assert_agrees(result, 9)
    f = rd.observables.histogram(lambda s, t: t * s[0, 2], [-2, 0, 2])
    assert_agrees(rd.expectation(H, alpha, f, [1.0], samples=1024), 0.5)


def test_a_mean_that_is_0_by_symmetry_does_not_inflate_the_steps_share():
    result = rd.expectation(rd.models.spins(J, J), along_x(4), itself, TS, samples=2**11)
    assert result.stderr.max() < 1e-14 and "of the standard error" not in str(result)
