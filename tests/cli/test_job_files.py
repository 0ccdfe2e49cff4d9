"""The command line, run in this process."""

import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._cli.job import prepare
from rdmc_jax._cli.job_file import validate
from rdmc_jax._cli.job_text import read
from tests.cases import assert_within_errors
from tests.cli.jobs import JOB, rdmc, written

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    "content",
    [
        JOB.encode("utf-8-sig"),
        JOB.replace("\n", "\r\n"),
        JOB.replace("\n", "\r"),
        JOB.replace("1000", "1e3"),
        JOB.replace('"reduced"', '"Reduced"').replace("return_prob", "Return prob"),
    ],
    ids=["bom", "crlf", "cr", "1e3", "capitals"],
)
def test_a_job_as_people_save_it(tmp_path, content):
    assert rdmc("run", written(tmp_path, content)) == 0
    np.testing.assert_allclose(rd.load(tmp_path / "job.nc").value[1], 0.518554, atol=1e-6)
    assert validate(read(tmp_path / "job.toml")).run.samples == 1000


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "cp1252"])
def test_another_encoding_is_refused_with_the_remedy(tmp_path, encoding, capsys):
    assert rdmc("run", written(tmp_path, f"# 5 µm\n{JOB}".encode(encoding))) == 2
    assert "Save it as UTF-8" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("samples", "sampels", "unknown key 'sampels'. Did you mean 'samples'?"),
        ("omega", "omgea", "unknown key 'omgea'. Did you mean 'omega'?"),
        ("model =", "modle =", "Did you mean 'model'?"),
        ("[alpha]", "[alfa]", "Did you mean 'alpha'?"),
        ("stop", "stpo", "Did you mean 'stop'?"),
        ('"reduced"', '"redcued"', "Did you mean 'reduced'?"),
        ('"harmonic"', "\"__import__('os')\"", "hamiltonian.model cannot be"),
        ('model = "harmonic"', 'function = "os:system"', "named as 'file.py:name'"),
        ("1000", "1e30", "run.samples"),
        ("1000", "1.5", "run.samples"),
        ("1000", "true", "run.samples must be a number"),
        ("count = 3", "count = 1e9", "100000"),
        ("p = [0]", f"p = {[0] * (2**18 + 1)}", "limit of 262,144"),
        ("p = [0]", "p = [0, 1]", "In [alpha]: p and q must have equal lengths"),
        ("0.7", "nan", "alpha.hbar"),
        ("0.7", "0,7", "not valid TOML. The decimal mark is a point"),
        ("{stop = 2, count = 3}", "[0,5, 1,0, 1,5]", "decimal mark"),
        ("{stop = 2, count = 3}", "[0, 0,5, 1]", "decimal mark"),
        ("q = [1]", "q = [1,5; 2]", "decimal mark"),
        ("1000", "10.000", "decimal mark"),
        ("1000", '"10.000"', "decimal mark"),
        ("count = 3", "step = 0.3", "whole number of steps"),
        (", count = 3", "", "count and step, as in {start = 0"),
        ("hbar = 0.7", 'b = "one"', '"1+0.5j" or {real = 1, imag = 0.5}'),
        ("omega = 1.0", 'omega = "1.0"', "hamiltonian.omega must be a number, without quotes"),
        ("omega = 1.0", "omega = true", "hamiltonian.omega must be a number"),
        ("omega = 1.0", "omega = 2026-01-01", "hamiltonian.omega must be a number"),
        (
            '"harmonic"\nomega = 1.0',
            '"bose_hubbard"\nperiodic = "false"',
            "periodic must be true or false",
        ),
        ("# Sch", "#" * 5_000_000, "limit of 4 MiB"),
        ("return_probability", "transport", "must have [beta]"),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_job_is_refused_with_its_cause(tmp_path, capsys, old, new, message):
    assert rdmc("run", written(tmp_path, JOB.replace(old, new))) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "job.nc").exists()


def test_outputs_are_protected(tmp_path, capsys):
    job, other = written(tmp_path, JOB), written(tmp_path, JOB.replace("0.7", "0.6"), "other.toml")
    assert rdmc("run", job, "-o", tmp_path / "missing" / "out.nc") == 1
    assert "Cannot write" in capsys.readouterr().err
    assert rdmc("run", job) == 0
    assert rdmc("run", other, "-o", tmp_path / "job.nc") == 1
    assert "differs in: H, alpha" in capsys.readouterr().err
    assert rdmc("run", other, "-o", tmp_path / "job.nc", "--overwrite") == 0
    assert rd.load(tmp_path / "job.nc").value[1] == pytest.approx(np.exp((np.cos(1) - 1) / 0.6))


def test_a_sweep_shows_plots_exports_and_merges(tmp_path, capsys):
    sweep = (
        JOB.replace("reduced", "full")
        + 'seed = 0\n[sweep]\nparameter = "alpha.hbar"\nvalues = [0.5, 1]'
    )
    for seed in "01":
        assert (
            rdmc(
                "run",
                written(tmp_path, sweep.replace("seed = 0", f"seed = {seed}"), f"{seed}.toml"),
            )
            == 0
        )
    both = tmp_path / "both.nc"
    assert rdmc("merge", tmp_path / "0.nc", tmp_path / "1.nc", "-o", both) == 0
    data = rd.load(both).to_xarray().sel(time=1.0)
    assert np.all(abs(data.value - np.exp((np.cos(1) - 1) / data.sweep)) < 5 * data.stderr)
    assert rdmc("plot", both) == rdmc("show", both, "--csv", tmp_path / "both.csv") == 0
    assert "2,000, in 2 of 2" in capsys.readouterr().out
    assert both.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert rdmc("merge", both, tmp_path / "1.nc", "-o", tmp_path / "again.nc") == 2
    assert rdmc("run", written(tmp_path, JOB), "-o", tmp_path / "0.nc") == 1


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_the_examples_are_valid(path):
    job = validate(read(path))
    assert prepare(job, EXAMPLES).func is getattr(rd, job.run.quantity)


def test_a_users_own_file(tmp_path):
    shutil.copy(EXAMPLES / "own_model.py", tmp_path)
    assert rdmc("run", shutil.copy(EXAMPLES / "own_model.toml", tmp_path)) == 0
    result = rd.load(tmp_path / "own_model.nc")
    assert result.value["radius_squared"][0] == pytest.approx(9 + 0.1 / 3, abs=2e-3)
    assert (result.sampled_dims, result.method) == (4, "Auto")


@pytest.mark.slow
def test_the_version_is_the_installed_one():
    command = [sys.executable, "-m", "rdmc_jax", "--version"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["rdmc", rd.__version__]
    assert rd.__version__ == metadata.version("rdmc_jax")


def test_other_ways_to_write_numbers(tmp_path):
    text = JOB.replace("count = 3", "step = 0.5").replace("hbar = 0.7", 'b = "1 + 0.5j"  # not 0,5')
    job = validate(
        read(written(tmp_path, text.replace("[0]", "[0,1,2]").replace("[1]", "[0.5,1, 2]")))
    )
    assert (job.alpha.b, job.run.times) == (1 + 0.5j, [0, 0.5, 1, 1.5, 2])
    assert job.alpha.p.tolist() == [0, 1, 2] and job.alpha.q.tolist() == [0.5, 1, 2]


def test_a_model_file_finds_its_neighbours_from_any_folder(tmp_path, monkeypatch):
    home = tmp_path / "model"
    home.mkdir()
    np.save(home / "k.npy", 0.5)
    written(home, "HALF = 0.5", "a_sibling.py")
    source = """
import numpy as np
k = np.load("k.npy")
def H(p, q):
    import a_sibling
    return a_sibling.HALF * p @ p + k * q @ q
"""
    written(home, source, "model.py")
    monkeypatch.chdir(tmp_path)
    job = written(home, JOB.replace('model = "harmonic"\nomega = 1.0', 'function = "model.py:H"'))
    assert rdmc("run", job) == 0
    np.testing.assert_allclose(rd.load(home / "job.nc").value[1], 0.518554, atol=1e-6)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return p @ p + omega * qq @ q", "NameError: name 'qq'"),
        ("return p @ p + omega * q.sun()", "AttributeError"),
        ("return p @ p + omega * float(q[0])", "must be a JAX function"),
    ],
)
def test_a_typo_in_H_is_shown_with_its_line(tmp_path, capsys, body, message):
    written(tmp_path, f"def H(p, q, omega):\n    {body}\n", "typo.py")
    job = written(tmp_path, JOB.replace('model = "harmonic"', 'function = "typo.py:H"'))
    assert rdmc("run", job) == 2
    said = capsys.readouterr().err
    assert message in said and f"typo.py, line 2: {body}" in said and "Traceback" not in said


@pytest.mark.parametrize("value", ['"false"', '"0.5"'])
def test_quoted_parameters_do_not_reach_a_users_function(tmp_path, capsys, value):
    written(
        tmp_path, "def H(p, q, omega):\n    return p @ p + (1 if omega else 0) * q @ q\n", "flag.py"
    )
    text = JOB.replace('model = "harmonic"', 'function = "flag.py:H"').replace("1.0", value)
    assert rdmc("run", written(tmp_path, text)) == 2
    assert "without quotes" in capsys.readouterr().err


def test_periods_in_a_job(tmp_path):
    written(tmp_path, "def H(p, q):\n    return p[0]\n", "turn.py")
    text = JOB.replace('model = "harmonic"\nomega = 1.0', 'function = "turn.py:H"').replace(
        "0.7", "0.01"
    )
    assert rdmc("run", written(tmp_path, text.replace("1000", "1024") + "periods = [2]")) == 0
    assert_within_errors(rd.load(tmp_path / "job.nc"), np.array([1, 0, 1]))
