"""The default against the other unbiased methods, and against heyoka: time to a given error."""

import sys
import warnings
from functools import partial

import numpy as np

import rdmc_jax as rd
from benchmarks.harness import best_of, in_new_process
from tests.cases import NAMES, case, many_modes, relative

RIVALS = {
    "Aligned": {"method": rd.Aligned()},
    "Full": {"method": rd.Full()},
    "Spherical": {"method": rd.Full(), "sampler": rd.Spherical()},
}
KEYS, ROUNDS = 4, 4

# The rivals warn of the overlaps that they cannot resolve.
warnings.filterwarnings("ignore", "A few trajectories hold")


def measured(run, error, runs, peers=None):
    """The seconds and the root-mean-square error of each of `runs`, which are settings by name.

    `peers` are calls that are only timed, in turn with the runs.
    """
    calls = {name: partial(run, progress=False, **settings) for name, settings in runs.items()}
    errors = {
        name: np.mean([error(call(key=key)) ** 2 for key in range(KEYS)]) ** 0.5
        for name, call in calls.items()
    }
    times = best_of(calls | (peers or {}), ROUNDS)
    return {name: (seconds, errors.get(name)) for name, seconds in times.items()}


def time_to(goal, sizes, rows):
    """From two sizes of run. Time is linear in the size, and the error is a power of it."""
    times, errors = np.transpose(rows)
    rate = np.clip(-np.log(errors[1] / errors[0]) / np.log(sizes[1] / sizes[0]), 0.5, 1)
    nearer = np.argmin(np.abs(np.log(errors / goal)))
    needed = sizes[nearer] * (errors[nearer] / goal) ** (1 / rate)
    return times[0] + (needed - sizes[0]) * (times[1] - times[0]) / (sizes[1] - sizes[0])


def compare(label, run, error, samples, sizes):
    """The goal is the default's own error with `samples`."""
    runs = {"Auto": {"samples": samples}}
    runs |= {(name, n): {**RIVALS[name], "samples": n} for name in RIVALS for n in sizes}
    rows = measured(run, error, runs)
    ours, goal = rows["Auto"]
    ratios = (time_to(goal, sizes, [rows[name, n] for n in sizes]) / ours for name in RIVALS)
    cells = (f"{ratio:.2f}" if ratio < 10 else "over 10" for ratio in ratios)  # Far extrapolations.
    print(f"| {label} | {goal:.1e} | {ours:.2f} |", " | ".join(cells), "|", file=sys.stderr)


def few_modes():
    for name in NAMES:
        reference = case(name)
        for quantity in ["n1"] if name.startswith("bose") else ["n1", "C"]:
            window = reference.window(quantity)
            truth = reference.curves[quantity][0][window]
            compare(
                f"{name}, {quantity}",
                partial(reference.run, quantity),
                lambda estimate, w=window, t=truth: relative(estimate.stderr[w], t),
                2**14,
                (2**12, 2**14),
            )


def rings():
    for name in ("ring32_quench", "ring32_return"):
        reference = many_modes(name)

        def error(estimate, r=reference):
            return relative(estimate.stderr if r.f else estimate.value - r.truth, r.truth)

        compare(name, reference.run, error, 2**13, (2**11, 2**13))


def against_heyoka(goal=1e-4):
    """On ring32_quench. heyoka's time counts the integration alone, and goes as 1 / error^2."""
    from benchmarks import peers

    reference = many_modes("ring32_quench")
    system, ts = peers.ring_system(32, 0.001), np.r_[0, reference.ts]
    points = peers.draw(reference.alpha, 1024)

    def occupations(taylor):
        p, q = np.split(np.concatenate([x.copy() for x in taylor.paths(points, ts)], 2)[1:], 2, 1)
        return (np.abs(np.fft.fft(q + 1j * p, axis=1)) ** 2 / 64 - 0.5)[:, 1:]

    exact = occupations(peers.Heyoka(system, 4, 1e-13, True))
    noise = relative(exact.std(2), reference.truth)

    def suffices(tol):
        slip = (occupations(peers.Heyoka(system, 4, tol, True)) - exact).mean(2)
        return relative(slip, reference.truth) < goal

    tol = next(filter(suffices, 10.0 ** -np.arange(2, 12)))
    taylors = [peers.Heyoka(system, n, tol, mode) for n in (4, 8, 16) for mode in (True, False)]
    sizes = (2**12, 2**13)
    runs = {n: {"samples": n} for n in sizes} | {
        ("Full", n): {**RIVALS["Full"], "samples": n} for n in sizes
    }
    peer = {taylor: partial(taylor.propagate, points, ts) for taylor in taylors}
    rows = measured(reference.run, lambda e: relative(e.stderr, reference.truth), runs, peer)
    each = min(rows[taylor][0] for taylor in taylors) / 1024
    ours = time_to(goal, sizes, [rows[n] for n in sizes])
    sobol = rows["Full", sizes[1]][0] * (rows["Full", sizes[1]][1] / goal) ** 2
    theirs = each * (noise / goal) ** 2
    print(
        f"ring32_quench to {goal:g}: the default {ours:.2f} s. heyoka at tol = {tol:g} runs "
        f"{1 / each:,.0f} a second and needs {theirs:,.0f} s, {theirs / ours:,.0f} times as long. "
        f"Plain Sobol points, scaled alike, need {sobol / ours:,.0f} times as long.",
        file=sys.stderr,
    )


if __name__ == "__main__":
    print("| case | error | default, s | Aligned | Full | Full, Spherical |\n" + "|---" * 6 + "|")
    for part in sys.argv[1:] or ["few_modes", "rings", "against_heyoka"]:
        in_new_process("default", part, cores=1)
