"""What `precision="single"` gains on one core, in whole default calls, and what it adds to the error."""

from functools import partial

from benchmarks.gases import Gas
from benchmarks.harness import best_of, in_new_process
from tests.cases import case, lossy_dimer, many_modes, relative

RUNS = {
    "chaotic quartic": partial(case("chaotic_hbar1").run, "n1", samples=2**17),
    "lossy dimer": partial(lossy_dimer, samples=2**14),
    "ring of 32 sites": partial(many_modes("ring32_quench").run, samples=2**15),
    "gas of 256 points": partial(Gas((256,), 128.0).run, samples=2**12),
}


def row(name):
    calls = {
        each: partial(RUNS[name], precision=each, progress=False) for each in ("double", "single")
    }
    double, single = (call() for call in calls.values())
    times, added = best_of(calls, 2), relative(single.step_error - double.step_error, double.stderr)
    return (
        f"| {name} | {double.samples:,} | {times['double'] / times['single']:.2f} | {added:.2g} |"
    )


if __name__ == "__main__":
    print(f"| run | trajectories | times faster | rounding over stderr |\n{'|---' * 4}|")
    for name in RUNS:
        print(in_new_process("precision", "row", name, cores=1), flush=True)
