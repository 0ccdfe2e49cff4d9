"""Results whose physics has been corrected still load, and are never pooled with new ones."""

import dataclasses
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._results import differences
from tests.running.test_machines import printed
from tests.spins.classical import assert_agrees, bloch

UP, TS, DATA = rd.spin_state([0, 0, 1]), [1, 2, 3, 4], Path(__file__).parents[1] / "data"


def run(field, bath, **settings):
    system = rd.lindblad(rd.models.spins(field=[field, 0, 0]), bath)
    return rd.expectation(system, UP, lambda s: s[0, 2], TS, samples=2048, **settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "field", "bath", "reason"),
    [
        ("decay", 0.4, rd.spin_bath(decay=1), "the decay of single spins"),
        ("resonance", 50, rd.spin_bath(dephasing=0.5), "resonate with a fast rotation"),
    ],
)
def test_a_released_file_of_corrected_physics(name, field, bath, reason, tmp_path):
    path = shutil.copy(DATA / f"old_spin_{name}.nc", tmp_path)
    with pytest.raises(FileExistsError, match=f"since been corrected: .*{reason}"):
        run(field, bath, checkpoint=path)
    assert (old := rd.load(path)).samples == 1024
    with pytest.raises(ValueError, match=f"Result 2 was made by an earlier version.*{reason}"):
        rd.merge([run(field, bath, key=1), old])


def test_a_released_file_of_sound_physics_goes_on(tmp_path):
    path, bath = shutil.copy(DATA / "old_spin_dephasing.nc", tmp_path), rd.spin_bath(dephasing=0.5)
    assert rd.merge([rd.load(path), run(0.4, bath, key=1)]).samples == 3072
    assert_agrees(
        run(0.4, bath, checkpoint=path), bloch([0.4, 0, 0], (0, 0, 0.5), [0, 0, 1], TS)[:, 2]
    )


FIELD, BINS = rd.models.spins(field=[1, 0, 0]), rd.observables.histogram(jnp.ravel, [0, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("H", "f", "reason"),
    [
        (FIELD, jnp.square, "with itself"),
        (FIELD, BINS, "histogram"),
        (rd.sequence([(FIELD, 0.5), (FIELD, 1e-17), (FIELD, 1)]), jnp.ravel, "very short"),
    ],
)
def test_each_correction_is_named(H, f, reason):
    new = rd.expectation(H, UP, f, [1.0], samples=32, method=rd.Full())
    settings = {key: value for key, value in new.record.settings.items() if key != "corrections"}
    old = dataclasses.replace(new, record=dataclasses.replace(new.record, settings=settings))
    with pytest.raises(ValueError, match=f"since been corrected: .*{reason}"):
        rd.merge([old, new])


@pytest.mark.parametrize("unit", [1.0, 1e-20])
def test_a_states_entries_are_compared_within_its_widths(unit):
    def state(p, mixed=0.0):
        covariance = [[unit**2, mixed * unit], [mixed * unit, 1.0]]
        return {"alpha": {"p": [p * unit], "q": [3.0], "hbar": unit, "covariance": covariance}}

    assert not differences(state(1e-15, 1e-16), state(-2e-16))
    assert (
        differences(state(1e-7), state(0.0))
        == differences(state(0.0, 1e-7), state(0.0))
        == ["alpha"]
    )


@pytest.mark.slow
def test_a_ground_state_resumes_on_another_processor(tmp_path):
    code = f"""
gas = rd.models.bose_gas(32, 10, g=0.01, potential=lambda x: (x - 5) ** 2 / 2)
problem = gas, gas.coherent_state(gas.ground_state(2000)), gas.density, [0.01]
import warnings; warnings.simplefilter("ignore")
path = {str(tmp_path / "a.nc")!r}
print(rd.expectation(*problem, method=rd.Full(), samples=%d, checkpoint=path).samples)
"""
    assert printed(code % 32) == ["32"]
    other = {"XLA_FLAGS": "--xla_cpu_max_isa=AVX", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    assert printed(code % 64, **other) == ["64"]
    assert np.isfinite(rd.load(tmp_path / "a.nc").value).all()
