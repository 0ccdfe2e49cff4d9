"""A checkpoint is resumed, and runs are merged, only if they are of one job."""

import collections
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._capture import capture
from rdmc_jax._results import describe_physics, differences
from tests.cases import SI, Units

MASS = SI.p * SI.t / SI.q


def trap(p, q, t):
    pull = jnp.where(t > SI.t / 2, SI.p / SI.t, 0)
    return p @ p / (2 * MASS) + MASS * (q @ q) / (2 * SI.t**2) - pull * q[0]


def momentum(p, q):
    return {"x": q[0], "y": p[0]}


def run(f, **settings):
    settings = {"method": rd.Full(), "samples": 256} | settings
    return rd.expectation(trap, SI.packet(1, 2), f, [SI.t], **settings)


@pytest.mark.slow
def test_a_small_entry_beside_a_large_one_tells_two_jobs_apart(tmp_path):
    def energy(p, q):
        return {"x": q[0], "y": p[0] ** 2 / (2 * MASS)}

    first = run(momentum, checkpoint=tmp_path / "run.nc")
    for samples in (256, 512):
        with pytest.raises(FileExistsError, match="differs in: f[.]"):
            run(energy, samples=samples, checkpoint=tmp_path / "run.nc")
    with pytest.raises(ValueError, match="differ in their physics: f[.]"):
        rd.merge([first, run(energy, key=1)])


def test_a_renamed_key_is_named(tmp_path):
    def renamed(p, q):
        return {"x": q[0], "z": p[0]}

    first = run(momentum, method=None, checkpoint=tmp_path / "run.nc")
    words = r"keys \('x', 'y', against 'x', 'z'\)"
    with pytest.raises(FileExistsError, match=words):
        run(renamed, method=None, samples=512, checkpoint=tmp_path / "run.nc")
    with pytest.raises(ValueError, match=words):
        rd.merge([first, run(renamed, method=None, key=1)])


def test_a_named_tuple_merges_with_its_own_file(tmp_path):
    pair = collections.namedtuple("pair", "y x")
    runs = [run(lambda p, q: pair(p[0], q[0]), key=key) for key in range(2)]
    runs[1].save(tmp_path / "run.nc")
    assert rd.merge([runs[0], rd.load(tmp_path / "run.nc")]).value == rd.merge(runs).value


def test_a_checkpoint_without_the_details_is_extended_and_merged(tmp_path):
    """Commit 92061c2 wrote it, with 64 samples."""
    path = shutil.copy(Path(__file__).parents[1] / "data" / "old_driven.nc", tmp_path)
    assert rd.merge([rd.load(path), run(momentum, key=1)]).samples == 320
    extended, whole = run(momentum, checkpoint=path), run(momentum)
    assert extended.samples == whole.samples
    for key in "xy":
        error = np.hypot(extended.stderr[key], whole.stderr[key])
        assert np.all(abs(extended.value[key] - whole.value[key]) < 5 * error)


def pairs_of_functions(c):
    """Of (p, q, t) in their own units, with whether the two are the same."""
    return [
        (lambda p, q, t: c * p * p, lambda p, q, t: p**2 / (1 / c), True),
        (
            lambda p, q, t: jnp.sin(t) * (p + q),
            lambda p, q, t: jnp.sin(t) * p + q * jnp.sin(t),
            True,
        ),
        (lambda p, q, t: c * p, lambda p, q, t: c * (1 + 1e-7) * p, False),
        (lambda p, q, t: 0 * p, lambda p, q, t: 1e-30 * p, False),
        (lambda p, q, t: p, lambda p, q, t: -p, False),
        (lambda p, q, t: p * (t > c), lambda p, q, t: p * (t > c + 1e-7), False),
        (lambda p, q, t: p, lambda p, q, t: p + jnp.exp(-(((t - c) / 3e-5) ** 2)), False),
    ]


@pytest.mark.parametrize("number", range(7))
def test_the_verdict_is_the_same_in_any_units(number):
    rng = np.random.default_rng(number)
    *pair, same = pairs_of_functions(rng.uniform(0.3, 0.7))[number]
    for units in (Units(), SI, Units(*10 ** rng.uniform(-20, 20, 3))):

        def described(small, u=units):
            def f(p, q, t):
                return jnp.r_[q, u.p * small(p / u.p, q / u.q, t / u.t)]

            functions = {"f": capture("f", f, 1, may_be_timed=True)}
            return describe_physics(functions, {"alpha": u.packet(1, 2)}, np.array([u.t]), None)

        assert differences(*map(described, pair)) == ([] if same else ["f"])
