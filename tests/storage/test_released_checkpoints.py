"""Checkpoints that a release began with 256 samples, and what it made of them at 1,024.

The first four are from commit 92061c2, and the others from 7d96b39.
"""

import dataclasses
import shutil
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import rdmc_jax as rd

GAS = rd.models.bose_gas(16, 10.0, 0.01)
PACKET, TS = rd.WavePacket([2, 1], [0.3, 0], hbar=0.1), [0.5, 1.5]
CALLS = {
    "default": partial(rd.expectation, rd.models.coupled_quartic(), PACKET, lambda p, q: q[0], TS),
    "lossy_gas": partial(
        rd.expectation,
        rd.lindblad(GAS, lambda p, q: 0.3 * rd.observables.mean_field(p, q)),
        GAS.coherent_state(lambda x: 20 + 2 * np.cos(np.pi * x / 5)),
        lambda p, q: GAS.density(p, q)[3],
        TS,
    ),
    "amplitude": partial(
        rd.autocorrelation, rd.models.morse(5.0), rd.WavePacket(1.0, 0.2, hbar=0.2), [0.2, 2.3]
    ),
    # This H is now known to be quadratic, and a new run of it would sample nothing.
    "modulus": partial(
        rd.expectation,
        rd.models.from_amplitudes(lambda z: abs(z[0]) ** 2 + 0.3 * abs(z[0] - z[1]) ** 2, 0.1),
        PACKET,
        lambda p, q: q[0] ** 2,
        TS,
    ),
    "spherical": partial(
        rd.expectation,
        rd.models.quartic(),
        rd.WavePacket(2, 0.3, hbar=1e-3),
        lambda p, q: {"q": q[0], "z": q[0] + 1j * p[0]},
        TS,
    ),
    "spins": partial(
        rd.expectation,
        lambda s: s[:-1, 0] @ s[1:, 0] + s[:-1, 1] @ s[1:, 1],
        rd.spin_state([[1, 0, 0]] * 6),
        lambda s: s[:, 0].sum(),
        TS,
    ),
    "reduced": partial(
        rd.return_probability, rd.models.coupled_quartic(), PACKET, [0.05, 0.1], method=rd.Reduced()
    ),
}
FINISHED = {
    "spherical": [1.1352131857780134, -0.1850077482656866],
    "spins": [2.8513212106218875, 2.063941848408388],
    "reduced": [0.9373364995938966, 0.7723835415061514],
    "default": [1.075936026431621, 0.17557542663153902],
    "lossy_gas": [408.7291583088941, 339.92779990546325],
    "amplitude": [
        0.4672718681067954 - 0.719614900073065j,
        -0.6286468433833509 + 0.6935951881258834j,
    ],
}


def begun(name, folder):
    return shutil.copy(Path(__file__).parents[1] / "data" / f"begun_{name}.nc", folder)


def first_of(tree):
    return np.asarray(jax.tree.leaves(tree)[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CALLS if name != "modulus"])
def test_it_loads_resumes_and_extends(name, tmp_path):
    stored = rd.load(path := begun(name, tmp_path))
    resumed = CALLS[name](samples=256, checkpoint=path)
    assert stored.samples == resumed.samples == 256
    np.testing.assert_array_equal(first_of(resumed.value), first_of(stored.value))
    extended = CALLS[name](samples=1024, checkpoint=path)
    assert np.all(abs(first_of(extended.value) - FINISHED[name]) < 5 * first_of(extended.stderr))
    assert (rd.load(path).samples, extended.method) == (1024, stored.method)


def test_the_stored_samples_count_in_full_however_it_is_extended(tmp_path):
    stored = rd.load(path := begun("default", tmp_path))
    (run,) = stored.record.runs
    sums = run.sums._replace(tally=run.sums.tally._replace(total=3 * run.sums.tally.total))
    record = dataclasses.replace(stored.record, runs=(run._replace(sums=sums),))
    dataclasses.replace(stored, record=record).save(tripled := tmp_path / "tripled.nc")
    CALLS["default"](samples=512, checkpoint=tripled)
    plain, larger = (CALLS["default"](samples=1024, checkpoint=x).value for x in (path, tripled))
    np.testing.assert_allclose(larger - plain, stored.value / 2, rtol=1e-9)


def test_samples_that_are_no_longer_needed_stay_in_the_file(tmp_path):
    stored = rd.load(path := begun("modulus", tmp_path))
    exact = CALLS["modulus"](samples=1024, checkpoint=path)
    np.testing.assert_allclose(exact.value, stored.value, rtol=1e-7)  # Only the steps differ.
    assert not exact.stderr.any()
    kept, before = (each.record.runs[0].sums.tally.total for each in (rd.load(path), stored))
    np.testing.assert_array_equal(kept, before)
