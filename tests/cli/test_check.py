"""`rdmc check` plans a job, and runs and writes nothing."""

import re

import rdmc_jax as rd
from tests.cli.jobs import JOB, rdmc, written

MEAN = """
[hamiltonian]
model = "quartic"
[alpha]
p = 1
q = 1
[run]
quantity = "expectation"
observables = "q"
times = {stop = 2, count = 3}
"""


def test_it_foretells_the_run(tmp_path, capsys):
    assert rdmc("check", job := written(tmp_path, MEAN)) == 0
    report = capsys.readouterr().out
    assert list(tmp_path.iterdir()) == [job] and rdmc("run", job) == 0
    result = rd.load(job.with_suffix(".nc"))
    assert f"at most {result.record.runs[0].step:.3g}" in report
    assert (
        all(line in report for line in result.choice.in_words(2)) and "16,384, in 2 dim" in report
    )


def test_a_vast_run_is_not_begun_and_its_memory_follows_its_sums(tmp_path, capsys):
    def needed(times):
        job = (
            MEAN.replace("count = 3", f"count = {times}") + 'method = "full"\nsamples = 8000000000'
        )
        assert rdmc("check", written(tmp_path, job)) == 0
        return int(re.search(r"(\d+) MiB for the traj", capsys.readouterr().out)[1])

    # Each time has a sum and a weight for each of 16 replicates, which are held at least 10 times.
    assert needed(100_000) - needed(3) >= 100_000 * 32 * 8 * 10 / 2**20


def test_it_refuses_what_only_the_planning_finds_and_any_value_of_a_sweep(tmp_path, capsys):
    assert rdmc("check", written(tmp_path, JOB + "[jumps]\nloss = 1")) == 2
    assert "but got Reduced" in capsys.readouterr().err
    sweep = JOB + '[sweep]\nparameter = "alpha.hbar"\nvalues = [1, 2]'
    assert rdmc("check", written(tmp_path, sweep)) == 0
    assert "2 values of alpha.hbar" in capsys.readouterr().out
    assert rdmc("check", written(tmp_path, sweep.replace("[1, 2]", "[1, -2]"))) == 2
    assert "alpha.hbar" in capsys.readouterr().err
