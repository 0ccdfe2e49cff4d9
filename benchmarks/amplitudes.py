"""Herman-Kluk autocorrelations against Schroedinger's equation, by each method.

A cell has the error and then the scatter between keys, both as shares of the exact curve after its
first decay. Each is a root mean square over the keys.
"""

import contextlib
import warnings
from unittest import mock

import jax
import numpy as np

import rdmc_jax as rd
from rdmc_jax._reduction import amplitude
from rdmc_jax._running import programs
from tests.quantum import Quantum, on_a_grid, quantum

KEYS, FEW = 8, 1024
_UNSLID, _FLAT = {"RIDGE": 1e12}, {"_THICKNESS": 0.0}
# The keywords, and any of the reduction's constants that are switched off.
ROWS = {
    "`Full`, pseudo-random": ({"method": rd.Full(), "sampler": rd.Random()}, {}),
    "`Full`": ({"method": rd.Full()}, {}),
    "the default": ({}, {}),
    "the default, 8,192": ({"samples": 2**13}, {}),
    "the default, 32,768": ({"samples": 2**15}, {}),
    "`Reduced`": ({"method": rd.Reduced()}, {}),
    "`share=0.3`": ({"method": rd.Reduced(share=0.3)}, {}),
    "`share=0.03`": ({"method": rd.Reduced(share=0.03)}, {}),
    "`share=0.03`, 32,768": ({"method": rd.Reduced(share=0.03), "samples": 2**15}, {}),
    "`Reduced`, with no cell along U": ({"method": rd.Reduced()}, _FLAT),
    "and with no sliding": ({"method": rd.Reduced()}, _FLAT | _UNSLID),
}


def second_quartic():
    """A packet that no constant was chosen on."""
    H, alpha = rd.models.coupled_quartic(-0.6), rd.WavePacket([22, 9], [0.5, -1], 2.0)
    ts, axis = np.linspace(0.02, 3, 150), np.linspace(-7, 7, 192)
    b = np.pi / 4
    heights = axis[:, None] ** 4 / b + b * axis**4 - 1.2 * axis[:, None] ** 2 * axis**2
    return Quantum(
        H, alpha, ts, on_a_grid(lambda *_: heights, alpha, alpha, ts, axis, axis, step=0.004)
    )


@contextlib.contextmanager
def changed(constants):
    if not constants:
        yield
        return
    with mock.patch.multiple(amplitude, **constants):
        jax.clear_caches()
        programs._walking.cache_clear()
        yield


def cell(case, settings):
    keys = range(KEYS if "samples" not in settings else 3)
    settings = {"samples": FEW, "check": False, "progress": False, **settings}
    runs = [case.run(key=key, **settings) for key in keys]
    error = np.sqrt(np.mean([case.error(run) ** 2 for run in runs]))
    return f"{error:.1%}; {case.share(np.std([run.value for run in runs], 0, ddof=1)):.1%}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", rd.AccuracyWarning)
    cases = {name: quantum(name) for name in ("morse", "henon_heiles", "quartic")}
    cases["second quartic"] = second_quartic()
    print(f"| | {' | '.join(cases)} |\n{'|---' * (len(cases) + 1)}|")
    for name, (settings, constants) in ROWS.items():
        with changed(constants):
            row = [cell(case, settings) for case in cases.values()]
        print(f"| {name} | {' | '.join(row)} |", flush=True)
