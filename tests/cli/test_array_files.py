"""Arrays that a job takes from files, as NumPy, pandas and spreadsheets save them."""

import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._cli import main
from rdmc_jax._cli.job_text import JobError, read

J = np.array([[0, 1.5, -0.25], [1.5, 0, 2], [-0.25, 2, 0]])
CLEAN = "0,1.5,-0.25\n1.5,0,2\n-0.25,2,0\n"
NAMED = "a,0,1.5,-0.25\nb,1.5,0,2\nc,-0.25,2,0\n"
COUNTED = "0,0,1.5,-0.25\n1,1.5,0,2\n2,-0.25,2,0\n"
JOB = """
hamiltonian = {model = "spins", Jz = %s}
alpha = {directions = [1, 0, 0], spins = 3}
run = {quantity = "expectation", observables = "s", times = %s, method = "clusters"}
"""


def array_from(text, tmp_path):
    (tmp_path / "J.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    (tmp_path / "job.toml").write_text('hamiltonian = {Jz = "J.csv"}')
    return read(tmp_path / "job.toml")["hamiltonian"]["Jz"]


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "a,b,c\n" + CLEAN,
        "Couplings in kHz,,\n,,\nfirst spin,second,third\n" + CLEAN + ",,\n\n",
        "\ufeff" + CLEAN.replace("\n", "\r\n\r\n"),
        ",a,b,c\n" + NAMED,
        "spin,a,b,c\n" + NAMED,
        ",0,1,2\n" + COUNTED,
        ",a,b,c\n" + COUNTED,
        "Title\n" + "".join(f",{line},\n" for line in CLEAN.split()),
        '"0", "1.5", "\u22120.25"\n1.5, 0, 2\n-2.5E-01, 2, 0',
    ],
)
def test_a_table_is_read_however_it_was_saved(text, separator, tmp_path):
    text = text.replace(",", separator)
    np.testing.assert_array_equal(array_from(text, tmp_path), J)
    if separator != ",":
        np.testing.assert_array_equal(array_from(text.replace(".", ","), tmp_path), J)


@pytest.mark.parametrize("seed", range(4))
def test_whatever_numpy_saves_comes_back(seed, tmp_path):
    rng = np.random.default_rng(seed)
    array = rng.normal(size=[(5,), (4, 2), (2, 7), (3, 3)][seed]) * 10.0 ** rng.integers(-30, 30)
    array = array * (1 + 2j) if seed == 3 else array
    for separator in ",; \t":
        np.savetxt(tmp_path / "saved", array, delimiter=separator, header="my pulse")
        np.testing.assert_array_equal(array_from((tmp_path / "saved").read_text(), tmp_path), array)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,5\n1\n1,5\n", "'0,5' may be two numbers, or one with a decimal comma"),
        ("height\n0,5\n1,5\n", "decimal comma"),
        ("1,234;2\n3;4\n", "or one for its thousands"),
        ("1.234;2\n3;4\n", "or one for its thousands"),
        ("1.234,5;2\n3;4\n", "both commas and points"),
        ("0,1,2\n" + CLEAN, "line 1 may be data, or may number the columns"),
        (CLEAN.replace("1.5,0", ",0"), "line 2 has an empty cell"),
        (CLEAN.replace("0,1.5", ",1.5"), "line 1 has an empty cell"),
        (CLEAN.replace("0,1.5", "O,1.5"), "line 1 has 'O'"),
        (CLEAN + "total,3.5,1.75\n", "line 4 has 'total'"),
        ("#DIV/0!\n0.5\n", "line 1 has '#DIV/0!'"),
        ("height\nn/a\n0.5\n", "line 2 has 'n/a'"),
        ("height\nabout 0.5\n1\n", "may be a heading or a value"),
        ("0.5\n1\n\n2\n", "may be missing after line 2"),
        ("height\n\n1\n2\n", "may be missing after line 1"),
        ("nan\n0.5\n", "no finite number"),
        ("50%\n0.5\n", "line 1 has '50%'"),
        ("1 000.5\n2 000.5\n", "one with its digits grouped"),
        ("a,b\n", "holds no numbers"),
        ("", "holds no numbers"),
        (CLEAN.encode("utf-16"), "not UTF-8"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(text, words, tmp_path):
    with pytest.raises(JobError, match=f"hamiltonian.Jz names .*J.csv, but .*{words}"):
        array_from(text, tmp_path)


def test_a_missing_file_a_pickle_and_a_huge_array_are_refused(tmp_path):
    (job := tmp_path / "job.toml").write_text('hamiltonian = {Jz = "J.npy"}')
    with pytest.raises(JobError, match="No such file"):
        read(job)
    for array, words in ((np.array([{}]), "objects"), (np.zeros(2**22 + 1, bool), "4,194,304")):
        np.save(tmp_path / "J.npy", array)
        with pytest.raises(JobError, match=words):
            read(job)


def test_a_result_records_the_numbers_and_not_the_name(tmp_path, capsys):
    def run(couplings, times):
        (tmp_path / "job.toml").write_text(JOB % (couplings, times))
        return main(["run", "--quiet", str(tmp_path / "job.toml")])

    (tmp_path / "J.csv").write_text(CLEAN.replace(",", ";"))
    (tmp_path / "ts.csv").write_text("t\n1\n2.5\n")
    np.save(tmp_path / "other.npy", J)
    assert not run('"J.csv"', '"ts.csv"')
    truth = np.cos(J * np.array([1, 2.5])[:, None, None] / 2).prod(2) / 2
    np.testing.assert_allclose(rd.load(tmp_path / "job.nc").value["s"][..., 0], truth, atol=1e-9)
    assert not run('"other.npy"', "[1, 2.5]") and not run(J.tolist(), "[1, 2.5]")
    np.save(tmp_path / "other.npy", 2 * J)
    assert run('"other.npy"', "[1, 2.5]") and "another job" in capsys.readouterr().err


def test_a_table_past_the_limit_is_refused_by_its_count_of_cells(tmp_path):
    with pytest.raises(JobError, match="at most 4,194,304 numbers, but has 5,000,000 cells"):
        array_from("1,2,3,4,5\n" * 10**6, tmp_path)
