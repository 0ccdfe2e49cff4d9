"""Parts of an estimate, scans that vmap made, and the spectrum of a mean."""

import csv
import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._results import Record, Run, Sweep, sweep_of

TS = np.linspace(0, 2, 5)


class Pair(NamedTuple):
    left: jax.Array
    right: jax.Array


def H(p, q):
    return p @ p / 2 + (q**4).sum() / 4


def turning(omega):
    return lambda p, q: np.array(omega) @ (p * p + q * q) / 2


def several(p, q):
    return {"q": q, "z": q[:, None] + 1j * p, "pair": Pair(p[0], q[0] ** 2)}


def run(f=several, start=1.0, ts=TS, **settings):
    alpha = rd.WavePacket([0, 0.5], start * np.ones(2), hbar=0.01)
    return rd.expectation(H, alpha, f, ts, samples=2048, **settings)


@functools.cache
def scan():
    return jax.vmap(lambda start: run(start=start, plan=run().plan))(np.array([0.9, 1.0, 1.1]))


@pytest.mark.checked
@pytest.mark.parametrize(
    "index",
    [
        np.s_[..., 0],
        np.s_[:, 1, ::-1],
        np.s_[1:4],
        np.s_[TS > 1, :, -1],
        np.s_[:, [1, 0], [0, 0]],
        np.s_[:, np.eye(2) > 0],
        np.s_[:, None, 1],
    ],
)
def test_a_part_has_that_part_of_every_error(index):
    whole = run()
    part = whole["z"][index]
    for field in ("value", "stderr", "step_error", "method_error", "method_stderr"):
        np.testing.assert_array_equal(getattr(part, field), getattr(whole, field)["z"][index])
    assert part.valid_until == whole.valid_until and "valid" in repr(part)
    np.testing.assert_allclose(part.map(lambda z: 2 * z).stderr, 2 * part.stderr, atol=1e-12)


def test_a_part_is_what_its_own_observable_would_give(tmp_path):
    whole, own = run(method=rd.Full()), run(lambda p, q: q[0] ** 2, method=rd.Full())
    for part in (whole["pair"][1], whole["pair"]["right"]):
        np.testing.assert_allclose(part.interval(), own.interval(), rtol=1e-10)
    assert whole[-1].ts == 2 and whole[-1].value["q"].shape == (1, 2)
    whole["q"][2:, 1].save(tmp_path / "part.nc")
    np.testing.assert_array_equal(rd.load(tmp_path / "part.nc").value, whole.value["q"][2:, 1])
    assert jax.jit(lambda each: each["q"][..., 1].stderr)(whole)[3] == whole.stderr["q"][3, 1]


@pytest.mark.parametrize(
    ("misuse", "error", "words"),
    [
        (lambda x: x["n"], KeyError, "no 'n'. Its names are 'pair', 'q', 'z'"),
        (lambda x: x["q"]["q"], KeyError, "no names"),
        (lambda x: x["q"][:, 2], IndexError, "out of bounds"),
        (lambda x: x["q"][5], IndexError, "out of bounds"),
        (lambda x: x["q"][:, 0, 0], IndexError, "has 3 axes"),
        (lambda x: x[..., 0], IndexError, "Pick a leaf first"),
        (lambda x: x[TS > 5], ValueError, "at least one time"),
        (lambda x: rd.spectrum(x["q"])[::2], ValueError, "unbroken"),
        (lambda x: rd.merge([x["q"], x["q"]]), ValueError, "before you index"),
        (list, TypeError, "not iterable"),
    ],
)
def test_a_bad_index_is_refused(misuse, error, words):
    with pytest.raises(error, match=words):
        misuse(run())


def test_a_part_of_a_sweep_keeps_its_labels(tmp_path):
    record = Record({"sweep": Sweep("alpha.q", [3.0, 4.0])._asdict()}, (Run([0, 0], 0.0, None),))
    sweep = dataclasses.replace(run()["z"], record=record, deviations=None)
    sweep[:, 1:, 0].save(tmp_path / "part.nc")
    assert sweep_of(rd.load(tmp_path / "part.nc").record) == ("alpha.q", [4.0])
    assert sweep_of(sweep[:, 1].record) is None


def test_a_diagonal_entry_of_a_correlation_has_a_spectrum_and_another_is_refused():
    z, ts = rd.observables.mean_field, np.linspace(0, 30, 61)
    functions = (lambda p, q: z(p, q)[:, None]), (lambda p, q: z(p, q).conj())
    c = rd.correlation(turning([1, 2]), rd.coherent_state([2, 2j]), *functions, ts)
    with pytest.warns(rd.AccuracyWarning, match="in some entry"):
        assert rd.spectrum(c[:, 1, 1]).peaks.positions == pytest.approx([2], abs=0.01)
    with pytest.raises(ValueError, match="shows that it is not"):
        rd.spectrum(c[:, 0, 1])


def test_a_scan_is_mapped_and_indexed_member_by_member():
    def variance(value):
        return np.asarray(value["pair"].right - value["q"][:, 0] ** 2)

    one = run(start=1.1, plan=run().plan)
    ours, theirs = scan().map(variance)[2], one.map(variance)
    np.testing.assert_allclose([ours.value, ours.stderr], [theirs.value, theirs.stderr], 1e-6)
    np.testing.assert_allclose(np.array(scan()["q"].interval())[:, 2], one["q"].interval(), 1e-9)
    np.testing.assert_allclose(rd.spectrum(scan())["q"].value[2], rd.spectrum(one).value["q"], 1e-6)
    assert scan()["q"][1:, :2, 0].value.shape == scan()["q"][1:, :2, 0].ts.shape == (2, 2)


def test_an_error_that_is_all_rounding_need_not_fit_its_deviations():
    exact = rd.expectation(H, rd.WavePacket(0, 1), lambda p, q: 1 + 0 * q[0], [0.1], samples=256)
    assert dataclasses.replace(exact, stderr=exact.stderr + 1e-16).map(np.sqrt).value == 1
    with pytest.raises(ValueError, match="none that fit"):
        dataclasses.replace(exact, stderr=exact.stderr + 1e-12).map(np.sqrt)


def test_a_scan_is_stored_whole(tmp_path):
    plan = run().plan
    nested = jax.vmap(jax.vmap(lambda end: run(ts=end * TS, plan=plan)))(np.array([[0.5, np.nan]]))
    for each in (scan(), nested):
        each.save(tmp_path / "scan.nc")
        loaded = rd.load(tmp_path / "scan.nc")
        ours = jax.tree.leaves(dataclasses.replace(loaded))
        for own, theirs in zip(ours, jax.tree.leaves(each), strict=True):
            np.testing.assert_array_equal(own, theirs)
        assert loaded.why_nan == each.why_nan
    assert nested.why_nan[0][0] is None and nested.why_nan[0][1]
    assert scan().to_xarray().value_q.dims[:2] == ("scan", "time")
    scan()["q"].save(tmp_path / "scan.csv")
    header, *rows = csv.reader((tmp_path / "scan.csv").read_text().splitlines())
    assert header[:3] == ["scan", "t", "value [0]"] and len(rows) == 3 * len(TS)
    assert [*map(float, rows[-1][:3])] == [2, 2, scan().value["q"][2, -1, 0]]


def test_a_scan_of_a_long_observable_is_drawn_as_an_image_for_each_member():
    long = scan().map(lambda value: np.repeat(value["q"], 20, 1))
    titles = [ax.get_title() for ax in long.plot().figure.axes]
    assert [*filter(None, titles)] == ["scan = 0", "scan = 1", "scan = 2"]


@pytest.mark.parametrize("phase", [1, 1j, np.exp(2j)])
def test_the_spectrum_of_a_mean_is_its_transform_from_the_start(phase):
    ts, z = np.linspace(0, 60, 1201), lambda p, q: rd.observables.mean_field(p, q)[0]
    system = rd.lindblad(turning([1.5]), lambda p, q: 0.6**0.5 * z(p, q))
    mean = rd.expectation(system, rd.coherent_state(300 * phase), z, ts, samples=256)
    found = rd.spectrum(mean, window="none")
    near = found[abs(found.frequencies - 1.5) < 1]
    truth = 300 * phase / (0.3 - 1j * (near.frequencies - 1.5))
    assert np.all(abs(near.value - truth) < 5 * near.stderr + 1e-3 * abs(truth))
    (position,), (stderr,), (height,) = rd.spectrum(mean, window="tukey").peaks
    assert abs(position - 1.5) < 5 * stderr + 1e-3 and height == pytest.approx(1000, rel=0.01)


@pytest.mark.parametrize("window", ["hann", "tukey", "none"])
@pytest.mark.parametrize("seed", range(3))
def test_the_lines_of_a_mean_lie_at_its_frequencies_whatever_their_phases(window, seed):
    p, q = np.sin(np.random.default_rng(seed).uniform(0, 7, 2) + [[0], [np.pi / 2]])
    problem = rd.models.harmonic([1, 2.3]), rd.WavePacket(p, q), lambda p, q: q.sum()
    mean = rd.expectation(*problem, np.linspace(0, 100, 501))
    lines = rd.spectrum(mean, window=window).peaks.positions
    assert lines == pytest.approx([-2.3, -1, 1, 2.3], abs=0.1 * 2 * np.pi / 100)


@pytest.mark.parametrize(("rate", "amplitude"), [(0.6, 3), (2.0, 300)])
def test_noise_on_a_broad_line_makes_no_more_lines_and_widens_its_error(rate, amplitude):
    ts, z = np.linspace(0, 60, 1201), lambda p, q: rd.observables.mean_field(p, q)[0]
    system = rd.lindblad(turning([1.5]), lambda p, q: rate**0.5 * z(p, q))
    for key in range(4):
        settings = {"method": rd.Full(), "samples": 256, "key": key}
        mean = rd.expectation(system, rd.coherent_state(amplitude), z, ts, **settings)
        (position,), (stderr,), _ = rd.spectrum(mean).peaks
        assert abs(position - 1.5) < 4 * stderr < 2
