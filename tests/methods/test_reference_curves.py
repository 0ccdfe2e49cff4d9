"""Against curves from an independent integrator."""

import numpy as np
import pytest

import rdmc_jax as rd
from tests.cases import BIASED, LIMITS, NAMES, case, describe, many_modes, n1, relative


def labelled(rows):
    return [pytest.param(*row, id=f"{row[0]}-{row[1]}-{describe(row[2])}") for row in rows]


@pytest.mark.optimised
@pytest.mark.parametrize("method", [rd.Auto(), rd.Full()], ids=["Auto", "Full"])
@pytest.mark.parametrize("name", NAMES)
def test_an_unbiased_method_agrees_within_the_combined_errors(name, method):
    reference = case(name)
    for quantity in ["n1"] if name.startswith("bose") else ["n1", "C"]:
        estimate = reference.run(quantity, method=method, samples=2**13)
        (truth, noise), window = reference.curves[quantity], reference.window(quantity)
        predicted = np.hypot(estimate.stderr, noise)[window]
        assert relative((estimate.value - truth)[window], predicted) < 3
        if estimate.step_error is None:
            assert estimate.energy_drift <= 1e-8
        else:
            assert relative(estimate.step_error, estimate.stderr) < 0.2


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("ring32_quench", 2e-4),
        ("ring32_return", 0.03),
        pytest.param("gas_1d", 1.5e-4, marks=pytest.mark.slow),
    ],
)
def test_the_default_on_many_modes(name, limit):
    reference = many_modes(name)
    estimate = reference.run(samples=8192)
    assert relative(estimate.value - reference.truth, reference.truth) < limit
    assert (
        relative(estimate.value - reference.truth, np.hypot(estimate.stderr, reference.noise)) < 2
    )


@pytest.mark.optimised
@pytest.mark.parametrize(("name", "quantity", "method", "sampled", "limit"), labelled(LIMITS))
def test_reduced_reaches_its_limit(name, quantity, method, sampled, limit):
    reference = case(name)
    samples = 2**12 if method.integrate_constants else 2**14 if quantity == "C" else 2**15
    estimate = reference.run(quantity, method=method, samples=samples, check=False)
    assert estimate.sampled_dims == sampled
    assert estimate.value.min() >= 0
    assert reference.error(quantity, estimate.value) < limit
    if quantity == "C" and name in ("chaotic_hbar1", "integrable", "mixed"):
        decay = slice(reference.window("C").start)
        assert np.abs(estimate.value - reference.curves["C"][0])[decay].max() < 0.01


@pytest.mark.optimised
@pytest.mark.parametrize(("name", "quantity", "method"), labelled(BIASED))
def test_a_material_bias_is_warned_of_with_its_size(name, quantity, method):
    reference = case(name)
    with pytest.warns(rd.LinearizationWarning, match=r"biased by about \d.*Aligned"):
        estimate = reference.run(quantity, method=method, samples=2**13)
    assert estimate.relative_bias == pytest.approx(
        reference.error(quantity, estimate.value), rel=0.4
    )
    assert "BIASED" in str(estimate)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chaotic_hbar1", "henon_heiles_chaotic"])
def test_a_good_estimate_is_checked_and_raises_no_warning(name):
    estimate = case(name).run("n1", method=rd.Reduced(), samples=2**15)
    assert not estimate.biased
    assert estimate.bias.shape == estimate.bias_stderr.shape == estimate.value.shape
    assert "unchecked" in str(case(name).run("n1", method=rd.Reduced(), samples=16, check=False))


@pytest.mark.slow
def test_aligned_beats_pseudo_random_points_and_covers_the_reference():
    reference = case("chaotic_hbar1")
    truth, noise = reference.curves["C"]
    early = (reference.ts > 0.3 * reference.ts[-1] / 8) & (reference.ts < reference.ts[-1] / 2)
    aligned = reference.run("C", method=rd.Aligned(), samples=2**15)
    random = reference.run("C", method=rd.Full(), sampler=rd.Random(), samples=2**15)
    assert relative(aligned.stderr[early], random.stderr[early]) ** -2 > 8
    seen = early & (truth > 1e-4)
    covered = np.abs(aligned.value - truth) < 2.13 * np.hypot(aligned.stderr, noise)
    assert covered[seen].mean() > 0.85


@pytest.mark.slow
def test_errors_fall_with_hbar_on_a_morse_oscillator():
    H, ts, errors = rd.models.morse(depth=10.0), np.linspace(0, 10, 401), []
    for hbar in (0.05, 0.005):
        alpha = rd.WavePacket(2.0, 0.2, b=4.0, hbar=hbar)
        method = rd.Reduced(integrate_constants=True)
        reduced = rd.return_probability(H, alpha, ts, method=method, check=False)
        full = rd.return_probability(H, alpha, ts, method=rd.Full(), samples=2**15)
        assert reduced.sampled_dims == 0
        errors.append(relative((reduced.value - full.value)[30:], full.value[30:]))
    assert errors[1] < min(0.03, errors[0] / 2)


@pytest.mark.parametrize(
    ("name", "gap"), [("quartic_1d_hbar1", 3.6), ("quartic_1d_hbar0.1", 0.075)]
)
def test_the_papers_largest_gaps_on_its_grid(name, gap):
    H, alpha, _, ts, _ = case(name)
    full = rd.expectation(H, alpha, n1, ts, method=rd.Full(), sampler=rd.Grid(), samples=100**2)
    terms = rd.paper.expectation_terms(H, alpha, n1, ts, sampler=rd.Grid(), samples=100).value
    assert np.abs(full.value - sum(terms.values())).max() == pytest.approx(gap, rel=0.04)
    assert np.abs(terms["mean_shift"]).max() < 1e-10  # A'_12 vanishes on this axis.


def test_the_recurrence_sum_does_not_depend_on_the_output_times():
    H, alpha, _, ts, _ = case("chaotic_hbar1")
    settings = {"method": rd.Reduced(integrate_constants=True), "samples": 256, "check": False}
    picks = np.r_[400, np.random.default_rng(0).choice([3, 49, 50, 100, 251], 400)]
    even, uneven = (rd.return_probability(H, alpha, t, **settings).value for t in (ts, ts[picks]))
    np.testing.assert_allclose(uneven, even[picks], rtol=1e-9, atol=1e-15)


@pytest.mark.slow
def test_the_lattice_sum_in_three_dimensions_between_two_packets():
    H, energies = rd.models.quartic(), [lambda p, q, i=i: p[i] ** 2 / 2 + q[i] ** 4 for i in (0, 1)]
    alpha = rd.WavePacket([30, 31, 29], [0, 1, -1], b=7.0, hbar=0.2)
    p, q = rd.trajectory(H, alpha.p, alpha.q, [0.25])
    beta = rd.WavePacket(p[0], q[0] + 0.05, b=[9 + 2j, 7, 11], hbar=0.2)
    ts = np.linspace(0, 3, 601)
    reduced = rd.transport(H, alpha, beta, ts, method=rd.Reduced(energies, True), check=False)
    full = rd.transport(H, alpha, beta, ts, method=rd.Full(), samples=2**15)
    assert reduced.sampled_dims == 0
    assert relative(reduced.value - full.value, full.value) < 0.05
