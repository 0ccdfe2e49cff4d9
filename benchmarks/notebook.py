"""What a user waits for in a notebook: an edit, a batch, a loop, and tuning."""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import rdmc_jax as rd
from benchmarks.harness import best_of, in_new_process, seconds
from tests.cases import case, looped_ring, ring


def example(coupling=1.2, p=(30.0, 40.0), hbar=1.0, times=801, **settings):
    def H(p, q):
        return p @ p / 2 + jnp.sum(q**4) - coupling * q[0] ** 2 * q[1] ** 2

    alpha = rd.WavePacket(p, [0, 0], hbar=hbar)
    return rd.return_probability(H, alpha, np.linspace(0, 6, times), **settings).value


def edits():
    """Each is timed once, while it is new, against the same call again."""
    example()
    for edit in (
        {"coupling": 1.1},
        {"p": (31.0, 39.0)},
        {"hbar": 0.5},
        {"times": 401},
        {"samples": 2**12},
    ):
        new = seconds(partial(example, **edit))
        again = np.median([seconds(partial(example, **edit)) for _ in range(3)])
        print(f"{edit}: {new:.2f} s, {new / again:.2f} times an unchanged call")


def eight_packets(way):
    ps = np.array([30.0, 40.0]) + np.arange(8)[:, None] / 4
    batch = jax.vmap(lambda p: example(p=p))
    call = {"loop": lambda ps: [example(p=p) for p in ps], "vmap": batch, "jit": jax.jit(batch)}[
        way
    ]
    return seconds(partial(call, ps)), best_of({"": partial(call, ps)}, 3)[""]


def batches():
    for way in ("loop", "vmap", "jit"):
        first, again = in_new_process("notebook", "eight_packets", way)
        print(f"8 packets by {way}: {first:.1f} s, and then {again:.2f} s")


def ring_call(looped):
    (H, alpha), f, ts = ring(64, 100), rd.observables.occupations, np.linspace(0, 2, 21)
    return rd.expectation(
        looped_ring if looped else H, alpha, f, ts, samples=1024, check=False
    ).value


def ring_of_64(looped):
    return [seconds(partial(ring_call, looped)) for _ in range(2)]


def loops():
    for name, looped in {"a Python loop": True, "bose_hubbard": False}.items():
        first, again = in_new_process("notebook", "ring_of_64", looped)
        print(f"64 sites as {name}: {first:.1f} s, and then {again:.2f} s")


def tuned():
    H, alpha, _, ts, _ = case("quartic_1d_curved")
    loss = rd.losses.reduction_gap(H, ts, method=rd.Reduced(integrate_constants=True))
    return rd.tune_shape(H, alpha, loss).losses


def tuning():
    print(f"tuning on the gap: {seconds(tuned):.0f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (edits, batches, loops, tuning)}
    for name in sys.argv[1:] or parts:
        parts[name]()
