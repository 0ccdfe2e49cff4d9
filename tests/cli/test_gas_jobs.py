import numpy as np
import pytest

import rdmc_jax as rd
from tests.cli.jobs import rdmc, written

JOB = """
[hamiltonian]
model = "bose_gas"
shape = [16, 4]
lengths = [6.283185307179586, 1]
g = 0
potential = "own.py:level"
hbar = 0.5
[alpha]
psi = "own.py:wave"
[run]
quantity = "expectation"
observables = ["density", "momentum_occupations"]
method = "full"
sampler = "spherical"
times = [0, 1, 2]
samples = 512
"""
OWN = "import numpy as np\nlevel = lambda x, y: 2.0\nwave = lambda r: 3 + np.cos(r[0])\n"


def test_a_job_runs_a_gas_and_its_result_is_drawn(tmp_path):
    written(tmp_path, OWN, "own.py")
    assert rdmc("run", written(tmp_path, JOB)) == 0
    result, x = rd.load(tmp_path / "job.nc"), np.arange(16) * np.pi / 8
    truth = abs(3 + np.cos(x) * np.exp(-0.25j * np.arange(3)[:, None])) ** 2
    np.testing.assert_allclose(result.value["density"][:, :, 1], truth, atol=1e-9)
    np.testing.assert_allclose(result.value["momentum_occupations"][:, 1, 0], np.pi / 2)
    assert rdmc("plot", tmp_path / "job.nc") == 0
    assert (tmp_path / "job.png").stat().st_size > 1000


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("g = 0\n", "", "hamiltonian.g is missing"),
        ('"own.py:wave"', '"10.5"', "alpha.psi must have its numbers without quotes"),
        ('"own.py:wave"', "[1, 2]", "In [alpha]: psi must be one number or have the grid's shape"),
        ("[alpha]", "[alpha]\nhbar = 1", "hbar must be the model's, 0.5"),
        ('"density"', '"densty"', "Did you mean 'density'?"),
        ('"own.py:level"', '"x**2"', "hamiltonian.potential must be a number"),
        (JOB[JOB.index("model") : JOB.index("[alpha]")], 'model = "quartic"\n', "psi needs a gas"),
    ],
    ids=lambda text: text[:12],
)
def test_a_wrong_gas_job_is_refused(tmp_path, capsys, old, new, message):
    written(tmp_path, OWN, "own.py")
    assert rdmc("run", written(tmp_path, JOB.replace(old, new))) == 2
    assert message in capsys.readouterr().err
