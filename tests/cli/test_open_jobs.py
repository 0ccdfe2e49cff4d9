"""Drives, jumps and correlations in job files."""

import dataclasses

import numpy as np
import pytest

import rdmc_jax as rd
from tests.cases import assert_within_errors
from tests.cli.jobs import rdmc, written

MODEL = """
import jax.numpy as jnp

def H(p, q, t, stop=1.0):
    return (p @ p + q @ q) / 2 - q[0] * jnp.where(t < stop, 1.0, 0.0)

def hopping(p, q, t):
    return t * (p @ p + q @ q) / 2

def late_q(p, q, t):
    return t * q[0]

def bath(p, q, rate=1.0):
    return (rate / 2) ** 0.5 * (q + 1j * p)
"""
LOSSY = """
[hamiltonian]
model = "harmonic"
[jumps]
loss = 2
[alpha]
z = 0
[run]
quantity = "correlation"
observables = "mean_field"
initial_observable = "conjugate_field"
times = {stop = 12, count = 121}
samples = 1024
"""


def result_of(folder, job):
    written(folder, MODEL, "model.py")
    assert rdmc("run", written(folder, job), "-q", "--overwrite") == 0
    return rd.load(folder / "job.nc")


@pytest.mark.slow
def test_a_job_in_single_precision(tmp_path):
    job = LOSSY + 'sampler = "sobol"\n'
    double, single = (result_of(tmp_path, job + more) for more in ("", 'precision = "single"'))
    assert single.record.settings["precision"] == "single"
    assert 0 < np.abs(single.value["mean_field"] - double.value["mean_field"]).max() < 1e-5
    assert rdmc("run", written(tmp_path, LOSSY), "-q") == 1


@pytest.mark.slow
def test_a_driven_job(tmp_path):
    job = """
    hamiltonian = {function = "model.py:H", stop = 1.5}
    alpha = {p = 0, q = 0}
    run = {quantity = "expectation", observables = ["q", "model.py:late_q"], times = 3, breaks=1.5}
    """
    result, truth = result_of(tmp_path, job), np.cos(1.5) - np.cos(3)
    values = [result.value["q"][:, 0], result.value["late_q"]]
    np.testing.assert_allclose(values, [[truth], [3 * truth]], atol=1e-6)
    assert result.record.settings["breaks"] == [1.5]
    assert rdmc("run", written(tmp_path, job.replace("stop = 1.5", "stop = 1.6")), "-q") == 1


def test_a_parameter_named_t_is_still_a_parameter(tmp_path):
    job = """
    hamiltonian = {function = "model.py:hopping", t = 2.0}
    alpha = {p = 0, q = 1}
    run = {quantity = "otoc", observables = "q", initial_observable = "q", times = 0.6}
    """
    np.testing.assert_allclose(result_of(tmp_path, job).value["q"], np.sin(1.2) ** 2, atol=1e-6)


@pytest.mark.parametrize(
    "jumps",
    ["loss = 2", pytest.param('function = "model.py:bath"\nrate = 2', marks=pytest.mark.slow)],
)
def test_a_lossy_correlation_and_its_spectrum(tmp_path, jumps):
    result = result_of(tmp_path, LOSSY.replace("loss = 2", jumps))
    assert_within_errors(
        result.map(lambda c: c["mean_field"][:, 0]), np.exp(-(1 + 1j) * result.ts) / 2
    )
    assert rdmc("spectrum", tmp_path / "job.nc", "-o", tmp_path / "power.nc") == 0
    power = rd.load(tmp_path / "power.nc").map(lambda s: s["mean_field"][:, 0])
    # With 15 degrees of freedom, one of a hundred errors is past 5 in one run in 60.
    assert_within_errors(power, 1 / (1 + (power.frequencies - 1) ** 2), sigmas=7, floor=2e-3)


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("loss = 2", "los = 2", "Did you mean 'loss'"),
        ("loss = 2", "loss = -2", "not negative"),
        ("loss = 2", "loss = true", "jumps.loss must be"),
        ("loss = 2", "", "must have rates"),
        ('initial_observable = "conjugate_field"', "", "must have `initial_observable`"),
    ],
)
def test_mistakes_are_named(tmp_path, capsys, old, new, words):
    assert rdmc("run", written(tmp_path, LOSSY.replace(old, new))) == 2
    assert words in capsys.readouterr().err


def test_a_spectrum_of_an_unfinished_run_says_so(tmp_path, capsys):
    result, path = result_of(tmp_path, LOSSY), tmp_path / "part.nc"
    for complete in (True, False):
        record = dataclasses.replace(result.record, complete=complete)
        dataclasses.replace(result, record=record).save(path)
        capsys.readouterr()
        assert rdmc("spectrum", path, "-o", tmp_path / "s.nc", "--overwrite") == 0
        assert ("is unfinished" in capsys.readouterr().out) != complete
