"""What the parts cost: reduction, gradients, memory, and growth with size."""

import resource
import sys

import jax
import numpy as np

import rdmc_jax as rd
from benchmarks.harness import best_of, in_new_process
from benchmarks.lattices import ring
from tests.cases import PERIOD, case, n1


def reduction():
    reference = case("chaotic_hbar1")
    ratios = {}
    for quantity in ("n1", "C"):
        methods = {"Full": rd.Full(), "Reduced": rd.Reduced()}
        if quantity == "C":
            methods |= {"carried": rd.Reduced(carry=True), "recurrences": rd.Reduced((), True)}
        counts = {name: 2**16 if name in ("Full", "Reduced") else 2**12 for name in methods}
        calls = {
            name: lambda m=method, n=counts[name], q=quantity: reference.run(
                q, method=m, samples=n, check=False
            )
            for name, method in methods.items()
        }
        calls["checked"], counts["checked"] = (
            lambda q=quantity: reference.run(q, method=rd.Reduced(), samples=2**16),
            2**16,
        )
        each = {name: time / counts[name] for name, time in best_of(calls, 4).items()}
        ratios[quantity] = {name: round(time / each["Full"], 2) for name, time in each.items()}
    return ratios


def carried_ring(outputs):
    """8 sites, whose 16 tangents should cost 16 to 32 trajectories more."""
    H, alpha = ring(8)
    calls = {
        name: lambda method=method: rd.return_probability(
            H, alpha, np.linspace(0, 12, outputs), method=method, samples=2**13, check=False
        )
        for name, method in {"Full": rd.Full(), "carried": rd.Reduced(carry=True)}.items()
    }
    times = best_of(calls, 2)
    return f"8 sites, {outputs} outputs, carried: {times['carried']:.1f} s, {times['carried'] / times['Full']:.0f} times Full"


def gradients():
    H, rows = rd.models.coupled_quartic(), []
    others = rd.Aligned(), rd.Auto(), rd.Reduced()
    sizes = [(1, 20), (10, 200), (10, 20), (100, 20)]
    for method, runs in [(rd.Full(), sizes), *((each, sizes[1:2]) for each in others)]:
        for periods, outputs in runs:

            def value(b, method=method, ts=np.linspace(0, periods * PERIOD, outputs)):
                alpha = rd.WavePacket([30, 40], [0, 0], b)
                return rd.expectation(H, alpha, n1, ts, method=method, samples=2**14).value.sum()

            plain, both = (
                jax.jit(f).lower(1.0).compile() for f in (value, jax.value_and_grad(value))
            )
            times = best_of({"value": lambda f=plain: f(1.0), "both": lambda f=both: f(1.0)}, 3)
            memory = both.memory_analysis().temp_size_in_bytes / 2**20
            rows.append(
                f"{type(method).__name__}, {periods} periods, {outputs} outputs: "
                f"{times['both'] / times['value']:.1f} times the value, {memory:.1f} MiB"
            )
    return rows


def peak_memory(samples):
    H, alpha, *_ = case("chaotic_hbar1")
    rd.expectation(H, alpha, n1, np.linspace(0, PERIOD, 21), method=rd.Reduced(), samples=samples)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def growth():
    def call(sites=24, samples=1024, duration=12):
        H, alpha = ring(sites)
        f, ts = rd.observables.occupations, np.linspace(0, duration, 11)
        return lambda: rd.expectation(
            H, alpha, f, ts, method=rd.Full(), samples=samples, check=False
        )

    calls = {
        "usual": call(),
        "10 x samples": call(samples=10240),
        "10 x duration": call(duration=120),
        "256 sites": call(256),
    }
    times = best_of(calls, 3)
    print(
        "24 sites, 1,024 samples, t = 12:",
        {name: round(t / times["usual"], 1) for name, t in times.items()},
    )
    for sites in (4, 16, 64, 256):
        H, alpha = ring(sites)
        cost = best_of({"": lambda H=H, alpha=alpha: rd.find_frame(H, alpha, [12.0]).sampled}, 2)[
            ""
        ]
        print(f"finding the frame for {sites} sites: {cost:.2f} s")


def memory():
    small, large = (in_new_process("costs", "peak_memory", n) for n in (10**5, 10**7))
    print(f"peak memory: {small:.0f} MiB at 1e5 trajectories, {large:.0f} MiB at 1e7")


PARTS = {
    "reduction": lambda: print("cost over Full:", in_new_process("costs", "reduction", cores=1)),
    "carried": lambda: print(
        *(in_new_process("costs", "carried_ring", n, cores=1) for n in (11, 101)), sep="\n"
    ),
    "gradients": lambda: print(*in_new_process("costs", "gradients", cores=1), sep="\n"),
    "memory": memory,
    "growth": growth,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
