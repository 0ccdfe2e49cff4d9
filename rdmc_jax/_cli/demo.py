"""The paper's central result: the chaotic quartic, sampled in 2 of its 4 dimensions."""

import functools
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .. import models, plots
from .._estimators import expectation, return_probability
from .._physics import WavePacket
from .._planning import Full
from .._reduction import Reduced
from .._results import Estimate, after_initial_decay, require_writable

_PERIOD = 0.746868375  # The paper's tau_11 for this packet.


def demo(output: Path, samples: int) -> None:
    require_writable(output)
    H, alpha = models.coupled_quartic(lam=-0.6), WavePacket(p=[30, 40], q=[0, 0])
    ts = np.linspace(0, 8 * _PERIOD, 801)
    runs = {
        "occupation n1": functools.partial(
            expectation, H, alpha, lambda p, q: (p[0] ** 2 + q[0] ** 2) / 2, ts, check=False
        ),
        "return probability C": functools.partial(return_probability, H, alpha, ts),
    }
    print(f"Chaotic coupled quartic, lambda = -0.6, hbar = 1, {samples:,} trajectories a curve.")
    print("Errors are relative 2-norms over time; those of C leave out its initial decay.")
    figure = Figure((11, 4.6), dpi=110, layout="constrained")
    columns = figure.subplots(2, 2, sharex=True, height_ratios=[3, 1]).T
    for (name, run), axes in zip(runs.items(), columns, strict=True):
        print(f"\n{name}")
        reduced = _timed(functools.partial(run, method=Reduced(), key=0), samples)
        full = _timed(functools.partial(run, method=Full(), key=1), samples)
        later = after_initial_decay(full.value)
        size = np.linalg.norm(full.value[later])
        gap, ours, theirs = (
            np.linalg.norm(curve[later]) / size
            for curve in (reduced.value - full.value, reduced.stderr, full.stderr)
        )
        print(f"  difference {gap:.2%}; standard errors {ours:.2%} reduced, {theirs:.2%} full")
        labels = (f"reduced: {reduced.sampled_dims} of 4 sampled", "full Monte Carlo")
        top, bottom = plots.comparison(reduced, full, axes=axes, labels=labels)
        top.set_ylabel(name)
        if later.start:  # The initial decay from 1 would dwarf the recurrences.
            top.set_ylim(0, 1.15 * float(full.value[later].max()))
    figure.savefig(output)
    print(f"\nsaved to {output}")


def _timed(run: Callable[..., Estimate], samples: int) -> Estimate:
    start = time.perf_counter()
    run(samples=min(samples, 1024))
    compiled = time.perf_counter()
    result = run(samples=samples)
    print(
        f"  {result.method:<8}{result.sampled_dims} of 4 dimensions, "
        f"{time.perf_counter() - compiled:.1f} s after {compiled - start:.1f} s to compile, "
        f"energy drift {result.energy_drift:.0e}, {result.failed} failed"
    )
    return result
