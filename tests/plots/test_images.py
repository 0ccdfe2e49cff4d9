import matplotlib.pyplot as plt
import numpy as np
import pytest

import rdmc_jax as rd

TS = np.array([3.0, 0.0, 1.0])
WAVE = np.sin(np.arange(40) - TS[:, None])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def estimate_of(value):
    errors = {name: abs(leaf) / 10 for name, leaf in value.items()}
    return rd.Estimate(TS, value, errors, 1, 1, 0.0, 0)


def test_a_long_vector_is_an_image_with_time_and_place_in_order():
    ax = estimate_of({"$n": WAVE}).plot(x=np.fft.fftfreq(40), cmap="magma")
    assert not ax.lines
    np.testing.assert_array_equal(ax.images[0].get_array(), np.fft.fftshift(WAVE[[1, 2, 0]].T, 0))
    assert (ax.get_xlim(), ax.get_xlabel()) == ((-0.5, 4.0), "t")
    ax.figure.canvas.draw()


def test_a_grid_is_shown_at_one_time():
    gas, cube = rd.models.bose_gas((4, 5, 2), (8, 5, 1), 0.0), WAVE.reshape(3, 4, 5, 2)
    for t, row in [(None, 0), (0.9, 2)]:
        ax = rd.plots.image(estimate_of({"psi": 1j * cube}), x=gas.positions, t=t)
        np.testing.assert_allclose(ax.images[0].get_array(), abs(cube[row]).mean(2).T)
        assert ax.get_xlim() == (-1, 7)
        assert ax.get_title().startswith(f"t = {TS[row]:g}")
    with pytest.raises(ValueError, match="x must have an array for each axis"):
        rd.plots.image(estimate_of({"n": cube}), x=gas.positions[:2])


def test_short_observables_and_styles_for_lines_keep_their_curves():
    both = estimate_of({"long": WAVE, "short": WAVE[:, :2]})
    long, short = both.plot().figure.axes[:2]
    assert (len(long.images), len(short.lines)) == (1, 2)
    assert len(both.plot(color="k").lines) == len(both.plot(plt.subplots()[1]).lines) == 42
    np.testing.assert_array_equal(both.plot(t=1.0).lines[0].get_ydata(), WAVE[2])
