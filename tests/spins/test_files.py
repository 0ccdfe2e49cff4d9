"""Spins in checkpoints and in job files."""

import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax._running import OtherJobError
from tests.cli.jobs import rdmc, written
from tests.spins.classical import along_x, couplings, itself

JOB = """
[hamiltonian]
model = "spins"
Jz = 2
field = "own.py:field"
[jumps]
dephasing = 0.5
[alpha]
directions = [1, 0, 0]
spins = 6
[run]
quantity = "spin_squeezing"
times = [0.1, 0.2]
samples = 512
"""
DICKE = """
[hamiltonian]
function = "own.py:dicke"
g = 0.3
[jumps]
loss = 0.5
collective_decay = 0.01
spin_dephasing = 0.1
[alpha]
z = 1
directions = [[0, 0, 1], [0, 0, -1]]
spins = 6
[run]
quantity = "expectation"
observables = ["occupations", "s"]
times = [0.5]
samples = 256
"""
OWN = """
import jax.numpy as jnp
def field(t): return jnp.array([t, 0, 0])
def dicke(p, q, s, g): return g * q[0] * s[:, 0].sum()
"""


def test_a_checkpoint_extends_and_tells_other_spins_from_its_own(tmp_path):
    H, path = rd.models.spins(couplings(9), couplings(9)), tmp_path / "run.nc"

    def run(samples, system=H, alpha=None, **settings):
        return rd.expectation(
            system, alpha or along_x(9), itself, [2.0], samples=samples, **settings
        )

    run(200, checkpoint=path)
    extended, whole = run(1024, checkpoint=path), run(1024)
    np.testing.assert_allclose(extended.value, whole.value, atol=1e-13)
    assert str(rd.load(path)) == str(extended) and "orthogonal" in str(extended)
    assert rd.merge([extended, run(1024, key=1)]).samples == 2048
    for other in (rd.spin_state([[0, 1, 0]] * 9), rd.spin_state([[1, 0, 0]] * 9, [0.5] * 8 + [1])):
        with pytest.raises(OtherJobError, match="alpha"):
            run(1024, alpha=other, checkpoint=path)


@pytest.mark.slow
def test_a_job_of_squeezing_is_the_call_and_its_bath_is_in_its_fingerprint(tmp_path, capsys):
    written(tmp_path, OWN, "own.py")
    assert rdmc("run", written(tmp_path, JOB), "-o", tmp_path / "out.nc") == 0
    H = rd.models.spins(Jz=2, field=lambda t: t * np.eye(3)[0])
    system = rd.lindblad(H, rd.spin_bath(dephasing=0.5))
    call = rd.observables.spin_squeezing(system, along_x(6), [0.1, 0.2], samples=512)
    np.testing.assert_allclose(rd.load(tmp_path / "out.nc").value, call.value, rtol=1e-9)
    assert rdmc(
        "run", written(tmp_path, JOB.replace("dephasing", "pump")), "-o", tmp_path / "out.nc"
    )
    assert "spin_bath" in capsys.readouterr().err


@pytest.mark.slow
def test_a_job_joins_spins_to_a_mode(tmp_path):
    written(tmp_path, OWN, "own.py")
    assert rdmc("run", written(tmp_path, DICKE), "-o", tmp_path / "out.nc") == 0
    alpha = rd.product_state(rd.coherent_state(1.0), rd.spin_state([[0, 0, 1], [0, 0, -1]] * 3))
    jumps = [
        lambda p, q, s: 0.5**0.5 * rd.observables.mean_field(p, q),
        lambda p, q, s: 0.1 * (s[:, 0] - 1j * s[:, 1]).sum(),
        rd.spin_bath(dephasing=0.1),
    ]
    system = rd.lindblad(lambda p, q, s: 0.3 * q[0] * s[:, 0].sum(), jumps)
    call = rd.expectation(
        system, alpha, lambda p, q, s: (rd.observables.occupations(p, q), s), [0.5], samples=256
    )
    np.testing.assert_allclose(rd.load(tmp_path / "out.nc").value["s"], call.value[1], atol=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("directions = [1, 0, 0]", "", "must give `directions`"),
        ("[1, 0, 0]", "[[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]]", "multiple of the number"),
        ("spins = 6", "spins = 1000000000", "65536"),
        ("dephasing", "loss", "unknown key 'loss'"),
        ("dephasing = 0.5", "decay = -1", "decay must not be negative"),
        (
            '"spin_squeezing"',
            '"expectation"\nobservables = "occupations"',
            "cannot be 'occupations'",
        ),
    ],
)
def test_a_bad_job_names_its_fault(tmp_path, capsys, old, new, message):
    written(tmp_path, OWN, "own.py")
    assert rdmc("run", written(tmp_path, JOB.replace(old, new)), "-o", tmp_path / "out.nc")
    assert message in capsys.readouterr().err


CLUSTERS = """
[hamiltonian]
model = "spins"
Jx = 1
field = [0, 0, 0.5]
[alpha]
directions = [[0, 0, 1]]
spins = 4
[run]
quantity = "expectation"
observables = ["s"]
times = [1.0]
samples = 64
groups = [[0, 1], [2, 3]]
"""


@pytest.mark.slow
def test_a_job_gives_clusters_their_groups(tmp_path, capsys):
    job, output = written(tmp_path, CLUSTERS), tmp_path / "out.nc"
    assert rdmc("check", job) == 0 and "clusters of up to 2" in capsys.readouterr().out
    assert rdmc("run", job, "-o", output) == 0
    H, alpha = rd.models.spins(Jx=1, field=[0, 0, 0.5]), rd.spin_state([[0, 0, 1]] * 4)
    method = rd.Clusters(groups=[[0, 1], [2, 3]])
    direct = rd.expectation(H, alpha, itself, [1.0], samples=64, method=method)
    np.testing.assert_allclose(rd.load(output).value["s"], direct.value, atol=1e-12)
    written(tmp_path, CLUSTERS.replace("groups = [[0, 1], [2, 3]]", "size = 4"))
    assert rdmc("run", job, "-o", output) != 0 and "method" in capsys.readouterr().err
    assert rdmc("run", job, "-o", output, "--overwrite") == 0 and rd.load(output).choice.solved
    written(tmp_path, CLUSTERS + 'method = "full"')
    assert rdmc("check", job) != 0 and "only the method clusters" in capsys.readouterr().err
