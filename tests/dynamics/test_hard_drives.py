"""Drives that jump in any way JAX can write, that are singular, or that have a height of 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import quad

import rdmc_jax as rd
from rdmc_jax._physics import System
from tests.cases import ANY_UNITS, assert_within_errors

EDGES, HEIGHTS = jnp.array([0.7, 1.3, 2.2]), jnp.array([0.5, -1.0, 2.0, 0.3])
ORIGIN, END = rd.WavePacket(0, 0), 3.0


def spring(p, q):
    return (p @ p + q @ q) / 2


def position(p, q):
    return q[0]


def pushed_by_pieces(heights, edges, end=END):
    """Where the spring is at the end, from rest."""
    return heights @ jnp.diff(jnp.cos(end - jnp.r_[0, edges, end]))


def pushed_by(force, points=None):
    return quad(lambda t: force(t) * np.sin(END - t), 0, END, points=points, limit=1000)[0]


def mean_under(force):
    return rd.expectation(lambda p, q, t: spring(p, q) - q[0] * force(t), ORIGIN, position, [END])


def in_a_loop(x, t, heights, edges):
    steps = jnp.diff(heights)
    return lax.fori_loop(
        0, 3, lambda i, total: total + jnp.where(t > edges[i], steps[i], 0) * x, heights[0] * x
    )


def in_branches(x, t, heights, edges):
    def either(first):
        return lambda: x * jnp.where(t > edges[first], heights[first + 1], heights[first])

    return lax.cond(t > edges[1], either(2), either(0))


WORKS = {
    "searchsorted": lambda x, t, heights, edges: x * heights[jnp.searchsorted(edges, t)],
    "digitize": lambda x, t, heights, edges: x * heights[jnp.digitize(t, edges)],
    "copysign": lambda x, t, heights, edges: (
        x * (heights[0] + jnp.diff(heights) @ (1 + jnp.copysign(1.0, t - edges)) / 2)
    ),
    "loop": in_a_loop,
    "branches": in_branches,
    "checkpoint": jax.checkpoint(lambda x, t, heights, edges: x * heights[jnp.sum(t > edges)]),
}


def final_mean(work, heights, edges, **settings):
    def H(p, q, t):
        return spring(p, q) - work(q[0], t, heights, edges)

    return rd.expectation(H, ORIGIN, position, [END], **settings)


@pytest.mark.slow
@pytest.mark.parametrize("name", WORKS)
def test_pieces_however_they_are_written(name):
    result = final_mean(
        WORKS[name], HEIGHTS, EDGES, method=rd.Full(), sampler=rd.Spherical(), samples=64
    )
    np.testing.assert_allclose(result.value, pushed_by_pieces(HEIGHTS, EDGES), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["searchsorted", *(pytest.param(n, marks=pytest.mark.slow) for n in ("copysign", "loop"))],
)
def test_gradients_reach_the_times_of_the_pieces(name):
    def mean(edges):
        return final_mean(WORKS[name], HEIGHTS, edges, method=rd.Full(), samples=64).value[0]

    np.testing.assert_allclose(
        jax.grad(mean)(EDGES), jax.grad(pushed_by_pieces, 1)(HEIGHTS, EDGES), atol=1e-6
    )


@pytest.mark.slow
def test_pieces_of_height_0_have_their_gradient():
    slopes = jax.grad(lambda h: final_mean(WORKS["searchsorted"], h, EDGES).value[0])(0 * HEIGHTS)
    np.testing.assert_allclose(slopes, jax.grad(pushed_by_pieces)(HEIGHTS, EDGES), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("units", ANY_UNITS, ids=["plain", "SI"])
def test_a_short_pulse_of_height_0_has_its_gradient(units):
    def shape(t):
        return jnp.exp(-(((t - 1.234) / 0.01) ** 2))

    def mean(height):
        def H(p, q, t):
            x, energy = q / units.q, units.hbar / units.t
            return energy * (
                spring(p / units.p, x) + 1e-9 * x[0] ** 4 - height * shape(t / units.t) * x[0]
            )

        result = rd.expectation(H, units.packet(0, 0), position, [END * units.t], samples=256)
        return result.value[0] / units.q

    assert jax.jit(jax.grad(mean))(0.0) == pytest.approx(pushed_by(shape, [1.2, 1.27]), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("force", "start"),
    [
        (jnp.sqrt, 0),
        (lambda t: jnp.sqrt(jnp.maximum(t - 1.1, 0)), 1.1),
        (lambda t: 0.1 / (t + 1e-6), 0),
    ],
    ids=["root", "late root", "near a pole"],
)
def test_a_force_with_no_finite_slope(force, start):
    truth = pushed_by(force, start + np.geomspace(1e-7, 1, 15))
    np.testing.assert_allclose(mean_under(force).value, truth, rtol=1e-6)


@pytest.mark.slow
def test_a_force_with_many_roots():
    def force(t):
        return jnp.sqrt(jnp.abs(jnp.sin(40 * t)))

    truth = pushed_by(lambda t: np.abs(np.sin(40 * t)) ** 0.5, np.arange(1, 39) * np.pi / 40)
    np.testing.assert_allclose(mean_under(force).value, truth, rtol=1e-6)


@pytest.mark.slow
def test_a_root_beside_a_faster_smooth_drive():
    def force(t):
        return jnp.sqrt(jnp.abs(t - 1.2345)) + jnp.sin(2000 * t)

    fast = (np.sin(2000 * END) - 2000 * np.sin(END)) / (1 - 2000**2)
    truth = pushed_by(lambda t: np.abs(t - 1.2345) ** 0.5, [1.2345]) + fast
    np.testing.assert_allclose(mean_under(force).value, truth, rtol=1e-6)


def test_a_force_with_more_roots_than_the_scan_resolves_is_refused():
    with pytest.raises(ValueError, match="slope is infinite at more times"):
        mean_under(lambda t: jnp.sqrt(jnp.abs(jnp.sin(1500 * t))))


def test_a_force_that_no_steps_could_follow_is_refused_with_its_time_scale():
    with pytest.raises(ValueError, match="drive must be one that steps can follow.*within 1.4e-09"):
        mean_under(lambda t: jnp.sin(1e9 * t))


def with_rate(rate):
    return rd.lindblad(
        lambda p, q: 0.0, lambda p, q, t: jnp.sqrt(rate(t)) * rd.observables.mean_field(p, q)
    )


def occupation(system, end=1.0, **settings):
    return rd.expectation(
        system, rd.coherent_state(2), rd.observables.occupations, [end], **settings
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        (lambda t: 3 * t, 1.5),
        (lambda t: 3 * t + 1e-9, 1.5),
        (lambda t: 4 * jnp.maximum(t - 0.5, 0), 0.5),
        (lambda t: 0.5 / (t + 1e-6), 0.5 * np.log(1 + 1e6)),
        (lambda t: 0.05 / (1 + 1e-8 - t), 0.05 * np.log(1 + 1e8)),
    ],
    ids=["from 0", "from near 0", "from 0 later", "near a pole", "toward a pole"],
)
def test_rates_that_are_sharp_at_one_time(rate, integral):
    result, truth = occupation(with_rate(rate), method=rd.Full()), 4 * np.exp(-integral)
    assert_within_errors(result, np.array(truth))
    assert result.record.runs[0].step > 1e-4
    assert occupation(with_rate(rate)).value[0, 0] == pytest.approx(truth, abs=1e-6)


@pytest.mark.slow
def test_the_roots_of_a_rectified_rate_need_no_short_steps():
    system = with_rate(lambda t: jnp.maximum(jnp.sin(400 * np.pi * t), 0))
    assert_within_errors(occupation(system, samples=2048), np.array(4 * np.exp(-1 / np.pi)))
    scanned = System.of(system, 1).scheduled(jnp.ones(1), None, rd.coherent_state(2))
    assert scanned.schedule.mesh is None


@pytest.mark.slow
def test_a_listed_flash_of_loss_does_not_set_the_step_for_all_times():
    def rate(t):
        return jnp.exp(-(((t - 0.4) / 1e-7) ** 2)) / (1e-7 * np.pi**0.5)

    result = occupation(with_rate(rate), breaks=[0.4], method=rd.Full())
    assert_within_errors(result, np.array(4 / np.e))
    assert result.record.runs[0].step > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (lambda t: 0.5 + jnp.cos(2 * t), "not from t = 1.047.*gone negative"),
        (lambda t: 0.01 / t, "without bound at t = 0[.] "),
        (lambda t: 0.01 / jnp.abs(t - 0.71), "without bound at t = 0.71[.] "),
    ],
    ids=["negative", "pole", "later pole"],
)
def test_rates_that_are_no_rates_are_refused_with_the_time(rate, words):
    with pytest.raises(ValueError, match=f"jumps must be finite.*{words}"):
        occupation(with_rate(rate), 2.0)


def test_a_rate_that_no_steps_could_follow_is_refused_as_that():
    with pytest.raises(ValueError, match="rates and forces must be ones that steps can follow"):
        occupation(with_rate(lambda t: 1e30 * t + 1e30))


def test_a_negative_rate_that_shares_its_root_with_the_point_is_refused_with_the_time():
    def jump(p, q, t):
        return jnp.sqrt((0.5 + jnp.cos(2 * t)) * spring(p, q))

    with pytest.raises(ValueError, match="jumps must be finite.*not from t = 1.047"):
        occupation(rd.lindblad(lambda p, q: 0.0, jump), 2.0)


def test_a_wall_may_move_past_where_the_packet_began():
    def H(p, q, t):  # This is a packet at rest in a well, seen from a moving frame.
        return p @ p / 2 - 50 * jnp.log(1 - (q[0] - t) ** 2)

    alpha = rd.WavePacket(1, 0, b=10, hbar=0.01)
    assert_within_errors(rd.expectation(H, alpha, position, [END], samples=256), np.array(END))


def test_a_constant_that_a_short_pulse_breaks_is_refused():
    def H(p, q, t):
        return spring(p, q) + q[0] * jnp.exp(-(((t - 1.234) / 0.003) ** 2))

    def spin(p, q):
        return q[0] * p[1] - q[1] * p[0]

    with pytest.raises(ValueError, match=r"constants\[0\] must be conserved"):
        rd.expectation(H, rd.WavePacket([0, 1], [1, 0]), position, [END], method=rd.Auto(spin))


@pytest.mark.slow
def test_under_jit_a_rate_that_goes_negative_gives_nan():
    def mean(mean_rate):
        return occupation(with_rate(lambda t: mean_rate + jnp.cos(2 * t)), 2.0, samples=1024)

    run = jax.jit(mean)
    assert np.isnan(run(0.5).value).all()
    assert_within_errors(run(1.5), np.array(4 * np.exp(-3 - np.sin(4) / 2)))


@pytest.mark.slow
def test_a_drive_may_overflow_where_H_does_not():
    def H(p, q, t):
        return spring(p, q) - q[0] / jnp.cosh((t - 1) / 0.002)

    truth = 0.002 * np.pi / np.cosh(0.001 * np.pi) * np.sin(END - 1)
    np.testing.assert_allclose(rd.expectation(H, ORIGIN, position, [END]).value, truth, rtol=1e-6)


@pytest.mark.slow
def test_400_pieces_with_loss_under_jit():
    heights, ends = np.random.default_rng(0).normal(3, 3, size=400), np.linspace(0, 2, 401)

    def mean(heights):
        def H(p, q, t):
            return -q[0] * heights[jnp.sum(t > ends[1:-1])]

        system = rd.lindblad(H, rd.observables.mean_field)
        settings = {"method": rd.Full(), "samples": 1024}
        return rd.expectation(system, ORIGIN, lambda p, q: p[0], [2.0], **settings)

    traced = jax.jit(mean)(heights)
    assert_within_errors(traced, np.array(heights @ np.diff(2 * np.exp((ends - 2) / 2))))
    np.testing.assert_allclose(traced.value, mean(jnp.asarray(heights)).value, rtol=1e-9)


def test_a_period_that_a_short_pulse_breaks_is_refused():
    def H(p, q, t):
        return p @ p / 2 - jnp.cos(q[0]) + q[0] * jnp.exp(-(((t - 1.234) / 0.003) ** 2))

    with pytest.raises(ValueError, match="must be periodic"):
        rd.return_probability(H, rd.WavePacket(0, 1, hbar=0.01), [END], periods=[2 * np.pi])
