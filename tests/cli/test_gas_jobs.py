import warnings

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
STAGE = "[[sequence.entries]]\nduration = 1\n"
RAMSEY = """
[hamiltonian]
model = "bose_gas"
shape = 8
lengths = 8
components = 2
g = 0.001
potential = [0, "own.py:ramp"]
[sequence]
repeats = 2
[[sequence.entries]]
kick = "own.py:split"
[[sequence.entries]]
duration = 0.5
jumps.loss = 0.2
[alpha]
particles = [800, 0]
temperature = 0
[run]
quantity = "expectation"
observables = "density"
start = 2
times = [3]
samples = 256
"""
RAMSEY_FUNCTIONS = """
import jax.numpy as jnp
def ramp(t): return t
def split(p, q):
    return [jnp.r_[x[:8] - x[8:], x[:8] + x[8:]] / 2**0.5 for x in (p, q)]
"""
LATTICE = """
[hamiltonian]
model = "bose_hubbard"
sites = 4
U = 0
[alpha]
particles = 400
[run]
quantity = "g2"
point = "same"
method = "full"
times = [0, 1]
samples = 256
"""


@pytest.mark.slow
def test_a_job_runs_a_sequence_from_a_bogoliubov_state(tmp_path):
    written(tmp_path, RAMSEY_FUNCTIONS, "own.py")
    assert rdmc("run", written(tmp_path, RAMSEY)) == 0
    result = rd.load(tmp_path / "job.nc")
    number = result.map(lambda value: value["density"][:, 1].sum(1))
    expected = 800 * np.exp(-0.2) * np.cos(1.125 / 2) ** 2  # The ramp's phase from 2 to 2.5.
    assert abs(number.value[0] - expected) < 4 * number.stderr[0] < 8 and result.origin == 2


@pytest.mark.slow
def test_a_job_for_a_ratio_is_extended_swept_and_protected(tmp_path, capsys):
    for samples in (256, 512):
        assert rdmc("run", written(tmp_path, LATTICE.replace("256", str(samples)))) == 0
    result = rd.load(tmp_path / "job.nc")
    assert result.samples == 512 and np.all(np.abs(result.value - 1) < 5 * result.stderr)
    assert rdmc("run", written(tmp_path, LATTICE.replace("400", "500"))) == 1
    assert "another job" in capsys.readouterr().err and rd.load(tmp_path / "job.nc").samples == 512
    (tmp_path / "job.nc.parts" / "means.nc").unlink()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert rdmc("run", written(tmp_path, LATTICE)) == 0
    assert rd.load(tmp_path / "job.nc").samples == 512
    swept = LATTICE + '[sweep]\nparameter = "alpha.particles"\nvalues = [400, 500]\n'
    assert rdmc("run", written(tmp_path, swept, "swept.toml")) == 0
    assert rd.load(tmp_path / "swept.nc").value.shape == (2, 2, 4)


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
        ("[run]", "[run]\norigin = 1", "run has `origin`, which only correlation uses"),
        ("[alpha]", "[[sequence.entries]]\n[alpha]", "sequence.entries.0 must have a `duration`"),
        ("[alpha]", STAGE + "hamiltonian.gg = 1\n[alpha]", "In [sequence.entries.0]"),
        ("[alpha]", STAGE + "[alpha]", "ts must lie within the sequence"),
    ],
    ids=lambda text: text[:12],
)
def test_a_wrong_gas_job_is_refused(tmp_path, capsys, old, new, message):
    written(tmp_path, OWN, "own.py")
    assert rdmc("run", written(tmp_path, JOB.replace(old, new))) == 2
    assert message in capsys.readouterr().err
