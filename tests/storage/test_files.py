"""Result files, checkpoints and merging, from Python."""

import csv
import errno
import json
import os
from importlib import metadata
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import netCDF4
import numpy as np
import pytest
import xarray as xr

import rdmc_jax as rd

H, ALPHA, TS = rd.models.harmonic(), rd.WavePacket(0.3, 1), np.linspace(0, 1, 3)


def nested(p, q):
    return {"=z/1": q + 1j * p, "pair": (q[0], [jnp.outer(p, q)]), "=z 1": p[0]}


def run(f=nested, H=H, **settings):
    return rd.expectation(H, ALPHA, f, TS, **{"method": rd.Full(), "samples": 512, **settings})


def assert_same(ours, theirs, rtol=0.0):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=rtol)


@pytest.mark.parametrize("method", [rd.Full(), rd.Reduced()])
def test_a_result_comes_back_whole_and_opens_in_other_readers(tmp_path, method):
    estimate, path = run(method=method), tmp_path / "result.nc"
    estimate.save(path)
    assert_same(rd.load(path), estimate)
    assert str(rd.load(path)) == str(estimate)
    xr.testing.assert_identical(xr.load_dataset(path), estimate.to_xarray())
    with h5py.File(path) as plain, netCDF4.Dataset(path) as standard:
        assert plain.attrs["format_version"] == standard.format_version == 1
        np.testing.assert_array_equal(standard["sum_total"][:], plain["sum_total"])


def test_format_1_opens_for_good():
    estimate = rd.load(Path(__file__).parents[1] / "data" / "format_1.nc")
    assert (estimate.samples, estimate.method, estimate.sampler) == (512, "Full", "Sobol")
    error = np.abs(estimate.value["z"] - (1 + 0.3j) * np.exp(-1j * TS))
    assert np.all(error < 5 * estimate.stderr["z"])
    assert estimate.record.runs[0].sums.tally.weight.sum() == 3 * 512


def test_csv_keeps_every_digit_and_names_stay_text(tmp_path):
    estimate = run()
    estimate.save(tmp_path / "result.csv")
    with open(tmp_path / "result.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["value =z/1[0].imag"]) for row in rows] == list(
        estimate.value["=z/1"][:, 0].imag
    )
    assert not any(name.startswith("=") for name in rows[0])


@pytest.mark.parametrize("sampler", [rd.Sobol(), rd.Random()])
def test_more_samples_extend_a_finished_run(tmp_path, sampler):
    path = tmp_path / "run.nc"
    run(samples=101, sampler=sampler, checkpoint=path)
    assert_same(run(sampler=sampler, checkpoint=path), run(sampler=sampler), 1e-10)
    assert run(samples=16, sampler=sampler, checkpoint=path).samples == rd.load(path).samples == 512


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"key": 1}, "seed"),
        ({"H": rd.models.harmonic(1.000001)}, "H"),
        ({"ode_tol": 1e-6}, "ode_tol"),
    ],
)
def test_another_jobs_file_is_left_alone(tmp_path, change, named):
    path = tmp_path / "run.nc"
    run(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match=f"differs in: {named}"):
        run(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_damage_is_reported_and_the_file_is_kept(tmp_path):
    path = tmp_path / "run.nc"
    sums = run(checkpoint=path).record.runs[0].sums
    good = path.read_bytes()
    place = good.index(sums.tally.total.tobytes()[:64])
    for damaged in (good[: len(good) // 2], b"", good[:place] + b"\x01\x02" + good[place + 2 :]):
        path.write_bytes(damaged)
        with pytest.raises(OSError, match="is damaged"):
            run(checkpoint=path)
        assert path.read_bytes() == damaged


def test_a_full_disk_leaves_the_last_good_file(tmp_path, monkeypatch):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = tmp_path / "run.nc"
    run(checkpoint=path)
    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(OSError, match="No space left.*earlier file is intact"):
        run(checkpoint=path, samples=1024)
    assert rd.load(path).samples == 512
    assert list(tmp_path.iterdir()) == [path]


def test_merging_pools_independent_runs_and_refuses_the_rest(tmp_path):
    def mean_q(**settings):
        return run(lambda p, q: q[0], sampler=rd.Random(), **settings)

    small, large = mean_q(key=1, samples=1000), mean_q(key=2, samples=3000)
    rd.merge([small, large]).save(tmp_path / "both.nc")
    both = rd.load(tmp_path / "both.nc")
    assert both.samples == 4000
    np.testing.assert_allclose(both.value, (small.value + 3 * large.value) / 4)
    np.testing.assert_allclose(both.stderr, np.sqrt(0.5 / 4000), rtol=5 / np.sqrt(8000))
    with pytest.raises(ValueError, match="share samples"):
        rd.merge([both, mean_q(key=2)])
    with pytest.raises(ValueError, match="differ in their physics: H"):
        rd.merge([both, mean_q(key=3, H=rd.models.harmonic(2.0))])


def test_a_second_run_on_one_file_is_refused(tmp_path):
    path = tmp_path / "run.nc"

    def intruding(p, q):
        with pytest.raises(OSError, match="in use by another run"):
            run(checkpoint=path)
        refusals.append(path)
        return (p @ p + q @ q) / 2

    refusals = []
    run(H=intruding, checkpoint=path)
    assert refusals and list(tmp_path.iterdir()) == [path]


def test_a_stored_bias_check_outlives_a_call_that_makes_none_or_a_poorer_one(tmp_path):
    path = tmp_path / "run.nc"
    first = run(method=rd.Reduced(), checkpoint=path, samples=2**14)
    for settings in ({"check": False}, {"samples": 64}):
        run(method=rd.Reduced(), checkpoint=path, **settings)
        assert_same(rd.load(path), first)


def test_a_copy_that_was_never_installed_saves_with_its_version(tmp_path, monkeypatch):
    def version(name, installed=metadata.version):
        return installed(name.replace("rdmc_jax", "a_package_that_is_not_installed"))

    monkeypatch.setattr(metadata, "version", version)
    run().save(tmp_path / "run.nc")
    with xr.open_dataset(tmp_path / "run.nc") as saved:
        versions = json.loads(saved.attrs["versions"])
    assert (versions["rdmc_jax"], versions["jax"]) == (rd.__version__, jax.__version__)
