"""The manual's tables of errors."""

import sys
import warnings

import numpy as np

import rdmc_jax as rd
from benchmarks.harness import seconds
from tests.cases import BIASED, LIMITS, NAMES, case, describe, n1, relative


def limits():
    print(
        "| case | quantity | options | sampled | error | standard error | warns |\n"
        + "|---" * 7
        + "|"
    )
    for name, quantity, method, *_ in LIMITS + BIASED:
        reference = case(name)
        estimate = reference.run(quantity, method=method, samples=2**15)
        window = reference.window(quantity)
        noise = relative(estimate.stderr[window], reference.curves[quantity][0][window])
        print(
            f"| {name} | {quantity} | {describe(method)} | {estimate.sampled_dims} of {estimate.dims} "
            f"| {reference.error(quantity, estimate.value):.2%} | {noise:.2%} "
            f"| {'yes' if estimate.biased else 'no'} |",
            flush=True,
        )


def full():
    """The gap to each reference over the combined standard error: about 1 if both are honest."""
    for name in NAMES:
        reference, ratios = case(name), []
        for quantity in ["n1"] if name.startswith("bose") else ["n1", "C"]:
            estimate = reference.run(quantity, method=rd.Full(), samples=2**17)
            (truth, noise), window = reference.curves[quantity], reference.window(quantity)
            ratios.append(
                relative((estimate.value - truth)[window], np.hypot(estimate.stderr, noise)[window])
            )
        print(name, *(f"{ratio:.2f}" for ratio in ratios))


def paper():
    for name in ("quartic_1d_hbar1", "quartic_1d_hbar0.1"):
        H, alpha, _, ts, _ = case(name)
        ts = np.linspace(0, ts[-1], 801)
        whole, reduced = (
            rd.expectation(
                H, alpha, n1, ts, method=method, sampler=rd.Grid(), samples=samples
            ).value
            for method, samples in [(rd.Full(), 100**2), (rd.Reduced(frame="paper"), 100)]
        )
        print(f"{name}: the largest gap on the paper's grid is {np.abs(whole - reduced).max():.4g}")


def conjecture():
    """32 sites of 1,000 bosons, with a weak attraction that makes only m = +-1 and +-2 unstable."""
    H = rd.models.bose_hubbard(32, J=1.0, U=-0.12 / 1000)
    alpha, ts = rd.coherent_state(occupations=np.full(32, 1000)), np.linspace(0, 60, 61)
    kinds = [pair.kind for pair in rd.find_frame(H, alpha, ts).pairs]
    print(f"hyperbolic pairs: {kinds.count('hyperbolic')} of {len(kinds)}")

    def run(method, samples=2**13, key=1):
        f = rd.observables.momentum_occupations
        return rd.expectation(H, alpha, f, ts, method=method, samples=samples, key=key)

    truth = run(rd.Full(), 2**16, 0).value
    print(f"n_0 goes from {truth[0, 0]:.0f} to {truth[:, 0].min():.0f}")
    print("| method | sampled | n_0 | n_2 | n_8 | warns | seconds |\n" + "|---" * 7 + "|")
    for method in [rd.Reduced(sampled_dims=n) for n in (5, 9, 16)] + [rd.Aligned(), rd.Full()]:
        estimate = run(method)
        errors = (
            f"{relative(estimate.value[:, m] - truth[:, m], truth[:, m]):.2%}" for m in (0, 2, 8)
        )
        cells = [
            estimate.method,
            f"{estimate.sampled_dims} of 64",
            *errors,
            "yes" if estimate.biased else "no",
        ]
        print("|", " | ".join(cells), f"| {seconds(lambda m=method: run(m)):.1f} |", flush=True)


PARTS = {"limits": limits, "full": full, "paper": paper, "conjecture": conjecture}

if __name__ == "__main__":
    warnings.simplefilter("ignore", rd.LinearizationWarning)  # The tables have a column for it.
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
