"""The command line, run in this process."""

import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._cli import main
from rdmc_jax._cli.job import prepare
from rdmc_jax._cli.job_file import read, validate

EXAMPLES = Path(__file__).parents[2] / "examples"
JOB = """# Schrödinger's coherent state
[hamiltonian]
model = "harmonic"
omega = 1.0
[alpha]
p = [0]
q = [1]
hbar = 0.7
[run]
quantity = "return_probability"
method = "reduced"
times = {stop = 2, count = 3}
samples = 1000
"""


def rdmc(*arguments):
    return main([str(argument) for argument in arguments])


def written(folder, content, name="job.toml"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize(
    "content",
    [
        JOB.encode("utf-8-sig"),
        JOB.encode("utf-16"),
        JOB.encode("utf-16-be"),
        JOB.encode("cp1252"),
        JOB.replace("\n", "\r\n"),
        JOB.replace("\n", "\r"),
        JOB.replace("1000", "1e3"),
        JOB.replace('"reduced"', '"Reduced"').replace("return_prob", "Return prob"),
    ],
    ids=["bom", "utf-16", "utf-16-be", "cp1252", "crlf", "cr", "1e3", "capitals"],
)
def test_a_job_as_people_save_it(tmp_path, content):
    assert rdmc("run", written(tmp_path, content)) == 0
    np.testing.assert_allclose(rd.load(tmp_path / "job.nc").value[1], 0.518554, atol=1e-6)
    assert validate(read(tmp_path / "job.toml")).run.samples == 1000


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
        ("p = [0]", f"p = {[0] * 2000}", "limit of 1,024"),
        ("p = [0]", "p = [0, 1]", "In [alpha]: p and q must have equal lengths"),
        ("0.7", "nan", "alpha.hbar"),
        ("0.7", "0,7", "not valid TOML"),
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


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_the_examples_are_valid(path):
    job = validate(read(path))
    assert prepare(job, EXAMPLES).func is getattr(rd, job.run.quantity)


def test_a_users_own_file(tmp_path):
    shutil.copy(EXAMPLES / "own_model.py", tmp_path)
    assert rdmc("run", shutil.copy(EXAMPLES / "own_model.toml", tmp_path)) == 0
    result = rd.load(tmp_path / "own_model.nc")
    assert result.value["radius_squared"][0] == pytest.approx(9 + 0.1 / 3, abs=2e-3)
    assert (result.sampled_dims, result.biased) == (2, False)


def test_the_version_is_the_installed_one():
    command = [sys.executable, "-m", "rdmc_jax", "--version"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["rdmc", rd.__version__]
    assert rd.__version__ == metadata.version("rdmc_jax")
