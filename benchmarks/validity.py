"""The check of the Wigner method: how right it is, how noisy, and what it costs.

Name some of its parts on the command line to run only those.
"""

import sys
import warnings
from functools import partial
from unittest import mock

import numpy as np

import rdmc_jax as rd
from benchmarks.harness import best_of
from rdmc_jax._running.mode_check import ModeCheck
from tests import cases
from tests.exact import SOLVED, STORED, case, dimer, kerr, kerr_mean, n, z

KEYS = 8


def _heading(*names):
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def _row(name, own):
    """The valid times over several keys, the true one, and the worst true error before any."""
    error, runs = own.true_error(), [own.run(key=key) for key in range(KEYS)]
    until = np.array([run.valid_until for run in runs])
    passes = own.ts[np.argmax(error > 0.01)] if error.max() > 0.01 else np.inf
    worst = max(error[own.ts <= until.max()].max(), 0)
    share = np.median(until) / min(passes, own.ts[-1])
    true = f"{passes:.3g}" if passes < np.inf else f"never: {error.max():.2%} by {own.ts[-1]:.3g}"
    print(f"| {name} | {until.min():.3g} to {until.max():.3g} | {true} | {worst:.2%} |", flush=True)
    return share, worst


def exact():
    _heading("problem", "`valid_until`", "the true error passes 1% at", "its worst before")
    shares, worst = zip(*(_row(name, case(name)) for name in STORED | SOLVED), strict=True)
    print(f"The median ratio is {np.median(shares):.2f}, and the worst error is {max(worst):.2%}.")


def filled():
    _heading("problem", "`valid_until`", "the true error passes 1% at", "its worst before")
    for bosons in 1e4, 1e6:
        ts = np.linspace(0, 3, 31) / bosons**0.5
        mean = kerr_mean(1.0, bosons, bosons**0.5, ts)[:, None]
        own = case("kerr20")._replace(H=kerr(1.0, bosons), alpha=rd.coherent_state(bosons**0.5))
        _row(f"a Kerr mode of {bosons:,.0f}", own._replace(f=z, ts=ts, exact=mean))
    for end in 15, 90:
        _row(f"a dimer of 300, to t = {end}", dimer(300, 0.005, end))


def many_modes():
    gas, wave = cases.wavy_gas()
    ring = cases.ring(64, 100, U=0.01)
    return {
        "a gas of 256 points": partial(rd.expectation, gas, wave, gas.density, np.arange(16.0)),
        "a ring of 64 sites": partial(
            rd.expectation, *ring, cases.excited_modes, np.arange(21) / 4
        ),
        "its occupations": partial(rd.expectation, *ring, n, np.arange(21) / 4),
    }


def noise():
    """Only the check is made sixteen times as large, since the run's own samples do not enter."""
    _heading("problem", "`valid_until`", "with 16 times the octets")
    for name, run in many_modes().items():
        usual = run()
        with mock.patch.object(ModeCheck, "octets_after", return_value=16 * usual.validity.samples):
            larger = run(plan=usual.plan, samples=1024)
        print(f"| {name} | {usual.valid_until:g} | {larger.valid_until:g} |", flush=True)


def cost():
    _heading("a default call, after compiling", "s, with check=False", "with the check, over that")
    calls = {name: case(name).run for name in ("kerr20", "quartic", "two-body loss")}
    calls["the chaotic quartic"] = partial(cases.case("chaotic_hbar1").run, "n1")
    calls["the lossy dimer"] = cases.lossy_dimer
    calls |= {name: cases.many_modes(name).run for name in ("ring32_quench", "gas_1d")}
    for name, call in calls.items():
        rounds = 2 if name == "gas_1d" else 7
        times = best_of({check: partial(call, check=check) for check in (False, True)}, rounds)
        print(f"| {name} | {times[False]:.3f} | {times[True] / times[False]:.2f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rd.TruncationWarning)
    for part in sys.argv[1:] or ("exact", "filled", "noise", "cost"):
        globals()[part]()
