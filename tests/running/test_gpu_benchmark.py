"""The command that checks a GPU must lose no row, and must not pass without one."""

import sys

import jax
import pytest

from benchmarks import gpu

ROW = """
import json, sys, time
def serve(name):
    if name == "hangs": time.sleep(1000)
    print('"ready"', flush=True); input()
    if name == "raises": sys.exit(3)
    print(json.dumps([[name.upper()], []]))
pass"""


def test_a_row_that_hangs_or_raises_costs_no_other_row():
    def start(name):
        return gpu.Process(name, 1 if name == "hangs" else 100, ROW)

    assert list(gpu.outcomes(["first", "hangs", "raises", "last"], 3, start)) == [
        ("first", ["FIRST"], []),
        ("hangs", [], ["it took over 1 s"]),
        ("raises", [], ["it ended with the status 3"]),
        ("last", ["LAST"], []),
    ]


def test_a_fault_is_written_in_its_row_and_is_counted(capsys):
    good, bad = list(gpu.ROWS)[:2]
    assert gpu.write([(good, ["1"], []), (bad, ["2"], ["the CPU disagrees"])]) == [bad]
    assert f"| {bad} | 2 | **FAILED: the CPU disagrees** |" in capsys.readouterr().out


def test_it_fails_at_once_with_no_gpu(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["gpu"])
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    with pytest.raises(SystemExit, match="finds no GPU.*--cpu"):
        gpu.main()
