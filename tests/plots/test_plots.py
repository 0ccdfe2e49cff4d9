import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import rdmc_jax as rd


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_axes_of_a_wigner_plot_are_not_swapped():
    p, q = np.linspace(-4, 4, 41), np.linspace(0, 5, 101)
    ax = rd.plots.wigner(rd.WavePacket(0, 3, b=4), p, q)
    density = np.asarray(ax.collections[0].get_array())
    np.testing.assert_allclose(density, np.exp(-(p[:, None] ** 2) / 4 - 4 * (q - 3) ** 2) / np.pi)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$q$", "$p$")


def test_an_ellipse_lies_two_widths_out():
    alpha = rd.WavePacket(1, 3, b=4 + 2j)
    q, p = rd.plots.ellipses(rd.models.quartic(), alpha).lines[0].get_data()
    np.testing.assert_allclose(alpha.wigner(p, q), np.exp(-2) / np.pi)


def test_a_comparison_draws_the_difference_and_names_stay_text():
    ts, H, alpha = np.array([0.0, 1.0, 2.0]), rd.models.harmonic(), rd.WavePacket(0, 1)
    _, bottom = rd.plots.comparison(rd.expectation(H, alpha, lambda p, q: q[0], ts), np.ones(3))
    np.testing.assert_allclose(bottom.lines[0].get_ydata(), np.cos(ts) - 1, atol=1e-7)
    ax = rd.expectation(
        H, alpha, lambda p, q: {"$\\oops$": q[0], "_z": q[0] + 1j * p[0]}, ts
    ).plot()
    ax.figure.canvas.draw()
    assert len(ax.get_legend().texts) == 3


@pytest.mark.slow
def test_the_section_of_uncoupled_oscillators_keeps_each_energy():
    H, alpha = rd.models.coupled_quartic(0.0, b=1.0), rd.WavePacket([1, 2], [0.5, 0])
    *others, own, _ = rd.plots.section(H, alpha, 100.0, orbits=5).lines
    assert len(others) == 5
    q, p = own.get_data()
    assert len(q) > 25
    np.testing.assert_allclose(p**2 / 2 + q**4, 0.5625, rtol=5e-3)


def test_a_batch_draws_a_curve_for_each():
    ts = np.array([0.0, 1.0])

    def run(q):
        return rd.expectation(
            rd.models.harmonic(),
            rd.WavePacket(0, q),
            lambda p, q: q[0],
            ts,
            method=rd.Full(),
            samples=1024,
        )

    batch = jax.vmap(run)(np.array([1.0, 2.0, 3.0]))
    ax = batch.plot()
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], batch.value)
    assert [text.get_text() for text in ax.get_legend().texts] == [f"batch [{i}]" for i in range(3)]
