"""Checkpoints that commit 96bcdeb began, with a default method and solver of its own."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import rdmc_jax as rd
from tests.cli.jobs import rdmc, written

JOB = """
[hamiltonian]
model = "quartic"
[alpha]
p = [6]
q = [0]
hbar = 0.1
[run]
quantity = "return_probability"
times = [1.0, 2.0]
samples = 256
"""
# What that commit gives for 256 samples. The file holds the first 64.
FINISHED = [0.0, 0.003434856015197687]


def begun(path):
    path.parent.mkdir(exist_ok=True)
    return shutil.copy(Path(__file__).parents[1] / "data" / "old_default.nc", path)


def assert_finished(estimate):
    assert (estimate.method, estimate.samples) == ("Reduced", 256)
    value, stderr = (each.reshape(2, -1)[:, 0] for each in (estimate.value, estimate.stderr))
    assert np.all(abs(value - np.array(FINISHED)) <= 5 * stderr + 1e-9)


def test_the_same_call_extends_it(tmp_path):
    problem = rd.models.quartic(), rd.WavePacket(6, 0, hbar=0.1), [1.0, 2.0]
    path = begun(tmp_path / "run.nc")
    with pytest.raises(FileExistsError, match="differs in: method"):
        rd.return_probability(*problem, method=rd.Auto(), checkpoint=path)
    assert_finished(rd.return_probability(*problem, samples=256, checkpoint=path))


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
def test_the_same_job_extends_it(tmp_path, flags):
    path = begun(tmp_path / "job.nc")
    assert rdmc("run", written(tmp_path, JOB), *flags) == 0
    assert_finished(rd.load(path))


def test_a_sweep_that_began_with_it_goes_on_reduced(tmp_path):
    begun(tmp_path / "job.nc.parts" / "hbar=0.1.nc")
    sweep = '[sweep]\nparameter = "alpha.hbar"\nvalues = [0.1, 0.05]'
    assert rdmc("run", written(tmp_path, JOB + sweep)) == 0
    assert_finished(rd.load(tmp_path / "job.nc"))
    assert rd.load(tmp_path / "job.nc.parts" / "hbar=0.05.nc").method == "Reduced"


@pytest.mark.parametrize(("option", "method"), [("", "Auto"), ("sampled_dims = 1", "Reduced")])
def test_another_job_replaces_it_with_its_own_default(tmp_path, option, method):
    path = begun(tmp_path / "job.nc")
    assert (
        rdmc("run", written(tmp_path, JOB.replace("1.0, 2.0", "0.01") + option), "--overwrite") == 0
    )
    assert rd.load(path).method == method


def test_a_lattice_that_began_with_another_solver_extends_and_merges(tmp_path):
    H, alpha = rd.models.bose_hubbard(3, 1.0, 0.004), rd.coherent_state(occupations=[700, 600, 100])
    problem = H, alpha, rd.observables.occupations, [0.5, 1.0]
    settings = {"method": rd.Full(), "ode_tol": 1e-6}
    path = shutil.copy(Path(__file__).parents[1] / "data" / "old_lattice.nc", tmp_path)
    old = rd.expectation(*problem, **settings, samples=256, checkpoint=path)
    assert np.all(abs(old.value[:, 0] - np.array([352.38238, 339.183])) < 5 * old.stderr[:, 0])
    new = rd.expectation(*problem, **settings, samples=256, key=1)
    assert rd.merge([old, new]).samples == 512
