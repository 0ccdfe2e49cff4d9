"""Sweeps keep what they have, and say what each curve is."""

import csv
import itertools
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._running.programs import Kernel
from tests.cli.jobs import JOB, rdmc, written


def sweep(folder, values="[1, 2]", samples=1024):
    written(folder, "def f(p, q):\n    return {'n[1]': q[0], 'n[k]': p + 1j * q}\n", "seen.py")
    text = JOB.replace("reduced", "full").replace("1000", str(samples))
    text = text.replace('"return_probability"', '"expectation"\nobservables = "seen.py:f"')
    return written(folder, f'{text}[sweep]\nparameter = "hamiltonian.omega"\nvalues = {values}')


def test_names_and_swept_values_in_print_plots_and_csv(tmp_path, capsys):
    assert rdmc("run", sweep(tmp_path)) == 0
    assert "f.n[1], hamiltonian.omega = 2: " in capsys.readouterr().out
    result = rd.load(tmp_path / "job.nc")
    real, both = result.plot().figure.axes
    assert (real.get_ylabel(), both.get_ylabel()) == ("f.n[1]", "f.n[k]")
    settings = ["hamiltonian.omega = 1", "hamiltonian.omega = 2"]
    assert [text.get_text() for text in both.get_legend().texts] == [
        *settings,
        "[0].real",
        "[0].imag",
    ]
    assert [line.get_label() for line in real.lines] == [f"f.n[1], {each}" for each in settings]
    np.testing.assert_allclose(real.lines[1].get_ydata(), np.cos([0, 2, 4]), atol=0.01)
    plt.close("all")
    assert (
        rdmc("plot", tmp_path / "job.nc")
        == rdmc("show", tmp_path / "job.nc", "--csv", tmp_path / "job.csv")
        == 0
    )
    with open(tmp_path / "job.csv", newline="") as file:
        column = [
            float(row["value f.n[k][0].imag, hamiltonian.omega = 2"])
            for row in csv.DictReader(file)
        ]
    np.testing.assert_allclose(column, np.cos([0, 2, 4]), atol=0.01)


def test_adding_a_value_runs_only_that_one(tmp_path, monkeypatch):
    assert rdmc("run", sweep(tmp_path)) == 0
    before, chunks, call = rd.load(tmp_path / "job.nc").value["f"]["n[1]"], [], Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", lambda *span: (chunks.append(span[1:]), call(*span))[1])
    assert rdmc("run", sweep(tmp_path, "[1, 1.5, 2]")) == 0
    assert chunks == [(0, 1024)]
    np.testing.assert_array_equal(rd.load(tmp_path / "job.nc").value["f"]["n[1]"][:, ::2], before)
    assert rdmc("run", sweep(tmp_path, "[1, 2]")) == 1


@pytest.mark.filterwarnings("default::UserWarning")
def test_a_finished_sweep_is_not_replaced_by_a_poorer_one(tmp_path, capsys):
    output = tmp_path / "job.nc"
    assert rdmc("run", sweep(tmp_path)) == 0
    before = rd.load(output)
    shutil.rmtree(tmp_path / "job.nc.parts")
    assert rdmc("run", sweep(tmp_path, samples=64)) == 0
    assert "holds a better result" in capsys.readouterr().err
    assert rd.load(output).samples == 1024
    np.testing.assert_array_equal(rd.load(output).value["f"]["n[k]"], before.value["f"]["n[k]"])
    assert rdmc("run", sweep(tmp_path, samples=64), "--overwrite") == 0
    assert rd.load(output).samples == 64


SPINS = """
hamiltonian = {function = "m.py:H", J = 1}
alpha = {directions = [1, 0, 0], spins = 2}
[run]
quantity = "expectation"
observables = "s"
times = [1.0]
samples = 128
"""
ISING = "def H(spins, J):\n    return J * spins[0, 2] * spins[1, 2]\n"


def test_a_sweep_whose_results_differ_in_their_axes_is_refused_before_it_runs(tmp_path, capsys):
    written(tmp_path, ISING + "def f(s):\n    return s[:, 0].reshape(-1, 4).squeeze()\n", "m.py")
    text = SPINS.replace('"s"', '"m.py:f"') + '[sweep]\nparameter = "alpha.spins"\nvalues = [4, 8]'
    assert rdmc("run", written(tmp_path, text)) != 0
    assert "at alpha.spins = 4 and at alpha.spins = 8 do not" in capsys.readouterr().err
    assert not list(tmp_path.glob("job.nc*"))


def test_a_function_of_spins_may_name_them_freely(tmp_path, capsys):
    written(tmp_path, ISING, "m.py")
    assert rdmc("run", written(tmp_path, SPINS)) == 0
    assert rd.load(tmp_path / "job.nc").value["s"][0, 0, 0] == pytest.approx(np.cos(0.5) / 2)
    assert rdmc("run", written(tmp_path, SPINS.replace("J =", "j ="))) != 0
    assert "Did you mean 'J'?" in capsys.readouterr().err


ALIKE = """
hamiltonian = {model = "spins", Jz = 1}
alpha = {directions = [1, 0, 0], spins = 2}
run = {quantity = "expectation", observables = "s", times = [1, 2], method = "clusters"}
"""
GRID = """
[[sweep]]
parameter = "alpha.spins"
values = %s
[[sweep]]
parameter = "hamiltonian.Jz"
values = {start = 0.5, stop = 1, count = 2}
"""


def test_a_grid_over_a_size_and_a_coupling(tmp_path, capsys):
    assert rdmc("run", written(tmp_path, ALIKE + GRID % "[2, 3]")) == 0
    said = capsys.readouterr().out
    assert "s, alpha.spins = 3, hamiltonian.Jz = 0.5: " in said and "fills out" in said
    assert "not finite" not in said and "at most nan" not in said
    assert rdmc("run", written(tmp_path, ALIKE + GRID % "[4, 2, 3]")) == 0
    result, names = rd.load(tmp_path / "job.nc"), ["alpha.spins", "hamiltonian.Jz"]
    grid = result.to_xarray().value_s.set_index(sweep=names).unstack().transpose(*names, ...)
    for count, J in itertools.product((2, 3, 4), (0.5, 1)):
        own, truth = grid.loc[count, J].values[..., 0], np.cos(J * result.ts / 2) ** (count - 1) / 2
        np.testing.assert_allclose(own[:, :count].T, [truth] * count, atol=1e-9)
        assert np.isnan(own[:, count:]).all()
    assert result.why_nan is None and result["s"][:, 2:4].why_nan is None
    assert rdmc("plot", tmp_path / "job.nc") == 0


def test_parameters_that_change_together(tmp_path):
    table = '[sweep]\nparameter = ["alpha.spins", "hamiltonian.Jz"]\nvalues = [[2, 0.5], [3, 1]]'
    assert rdmc("run", written(tmp_path, ALIKE + table)) == 0
    truth = np.array([np.cos(0.25), np.cos(0.5) ** 2]) / 2
    np.testing.assert_allclose(rd.load(tmp_path / "job.nc").value["s"][0, :, 0, 0], truth, 1e-9)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('[sweep]\nparameter = ["alpha.spins", "hamiltonian.Jz"]\nvalues = [2, 3]', "2 numbers in"),
        (GRID.replace("hamiltonian.Jz", "alpha.spins") % "[2]", "no parameter twice"),
        (GRID % "{start = 1, stop = 600, count = 600}", "1,200 combinations"),
    ],
)
def test_a_bad_grid_is_refused(table, words, tmp_path, capsys):
    assert rdmc("run", written(tmp_path, ALIKE + table)) != 0
    assert words in capsys.readouterr().err
