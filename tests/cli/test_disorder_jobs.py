"""Jobs that have disorder, or an integral along the way."""

import numpy as np
import pytest

from rdmc_jax._cli.job_text import JobError
from rdmc_jax._cli.run_job import run_job
from tests.disorder.cases import assert_agrees

CODE = """
import jax.numpy as jnp
import rdmc_jax as rd

def build(normals, spread):
    omega = 2 + spread * normals[0]
    return (lambda p, q: omega * (p @ p + q @ q) / 2), lambda p, q: omega * q[0]

def doubled(integrals):
    return 2 * integrals["observable"]
"""
JOB = """
[disorder]
function = "m.py:build"
dims = 1
gives = ["hamiltonian", "observable"]
spread = 0.3
[alpha]
p = 0
q = 1
[run]
quantity = "expectation"
times = [1, 2]
samples = 2048
accumulated = true
then = "m.py:doubled"
"""


def run(folder, text):
    (folder / "m.py").write_text(CODE)
    (folder / "job.toml").write_text(text)
    return run_job(folder / "job.toml", folder / "out.nc", False, False)


@pytest.mark.slow
def test_a_job_sweeps_the_strength_of_its_disorder(tmp_path):
    result = run(tmp_path, JOB + '[sweep]\nparameter = "disorder.spread"\nvalues = [0.1, 0.5]')
    t = np.array([[1], [2]])
    assert_agrees(result, 2 * np.sin(2 * t) * np.exp(-((np.array([0.1, 0.5]) * t) ** 2) / 2))


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("[alpha]", '[hamiltonian]\nmodel = "harmonic"\n[alpha]', "has that twice"),
        ('"hamiltonian", ', "", "hamiltonian is missing"),
        ('"observable"]', '"observables"]', "Did you mean 'observable'"),
        ('"observable"]', '"observable", "jumps"]', "each of the 2 things"),
        ("spread =", "sprad =", "Did you mean 'spread'"),
        ("accumulated = true", "", "needs accumulated = true"),
    ],
)
def test_a_wrong_table_is_refused(tmp_path, old, new, message):
    with pytest.raises(JobError, match=message):
        run(tmp_path, JOB.replace(old, new))
