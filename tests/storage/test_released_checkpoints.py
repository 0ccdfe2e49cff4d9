"""Checkpoints that commit 92061c2 began with 256 samples, and what it made of them at 1,024."""

import shutil
from functools import partial
from pathlib import Path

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
}
FINISHED = {
    "modulus": [2.4028496756085422, 1.901664626140497],
    "default": [1.075936026431621, 0.17557542663153902],
    "lossy_gas": [408.7291583088941, 339.92779990546325],
    "amplitude": [
        0.4672718681067954 - 0.719614900073065j,
        -0.6286468433833509 + 0.6935951881258834j,
    ],
}


@pytest.mark.parametrize("name", CALLS)
def test_it_loads_resumes_and_extends(name, tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "data" / f"begun_{name}.nc", tmp_path)
    stored = rd.load(path)
    resumed = CALLS[name](samples=256, checkpoint=path)
    assert stored.samples == resumed.samples == 256
    np.testing.assert_array_equal(resumed.value, stored.value)
    extended = CALLS[name](samples=1024, checkpoint=path)
    np.testing.assert_allclose(extended.value, FINISHED[name], rtol=1e-11)
    assert rd.load(path).samples == 1024
