"""What a moving trap, a second component, a condensate's state and a long sequence cost."""

import resource

import jax.numpy as jnp
import numpy as np

import rdmc_jax as rd
from benchmarks.harness import best_of, in_new_process, seconds

TS = np.linspace(0, 5, 11)
BARE = {"progress": False, "check": False}


def trap(shape, centre=None, g=0.01, **keywords):
    """A harmonic trap in a box of length 20, whose centre may move along the first axis."""

    def still(x, y=10):
        return ((x - 10) ** 2 + (y - 10) ** 2) / 2

    moving = (lambda x, t: still(x - centre(t)), lambda x, y, t: still(x - centre(t), y))
    in_place = (lambda x: still(x), lambda x, y: still(x, y))
    potential = (moving if centre else in_place)[np.size(shape) - 1]
    return rd.models.bose_gas(shape, 20, g, potential, **keywords)


def run_times(shape, particles, samples, end):
    """Seconds for each gas, by default. All start off the centre, so that each one moves."""
    psi = np.roll(trap(shape).ground_state(particles), 1, 0)
    g = [[0.01, 0.009], [0.009, 0.0095]]
    gases = {
        "still": trap(shape),
        "moving": trap(shape, lambda t: 0.3 * jnp.sin(2 * t)),
        "two components": trap(shape, g=g, components=2),
        "coupled": trap(shape, g=g, components=2, coupling=0.5),
        "pulsed": trap(shape, g=g, components=2, coupling=lambda t: 0.5 * jnp.cos(t)),
    }

    def call(gas):
        alpha = gas.coherent_state(psi * (psi.size / np.prod(gas.shape)) ** 0.5)
        return lambda: rd.expectation(
            gas, alpha, gas.density, TS * end / 5, samples=samples, **BARE
        )

    calls = {name: call(gas) for name, gas in gases.items()}
    steps = {name: run().record.runs[0].step for name, run in calls.items()}
    times = best_of(calls, 3)
    return ", ".join(
        f"{name} {time:.2f} s ({time / times['still']:.2f}; step {steps[name]:.3f})"
        for name, time in times.items()
    )


def ground_state():
    return f"{seconds(lambda: trap((128, 128)).ground_state(30000)):.1f} s"


def bogoliubov_state(temperature):
    gas, made = trap((64, 64)), []
    time = seconds(lambda: made.append(gas.bogoliubov_state(gas.ground_state(30000), temperature)))
    run = seconds(lambda: rd.expectation(gas, made[0], gas.density, TS / 10, samples=128, **BARE))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return f"{time:.1f} s with its ground state; then 128 trajectories {run:.0f} s; {peak:.2f} GB"


def quench(temperature):
    """How many times sooner the default reaches its error in the density than random points do."""
    before, after = trap(64), trap(64, g=0.02)
    alpha, found = before.bogoliubov_state(before.ground_state(2000), temperature), {}

    def call(name, **keywords):
        def run():
            found[name] = rd.expectation(after, alpha, after.density, TS, **BARE, **keywords)
            return found[name].value

        run()
        return run

    times = best_of({"default": call("default"), "random": call("random", sampler=rd.Random())}, 3)
    costs = {name: times[name] * np.sum(found[name].stderr ** 2) for name in times}
    return f"{costs['random'] / costs['default']:,.0f} times, in {times['default']:.1f} s"


def rotor(kicks):
    def kick(p, q):
        return p + 1.5 * jnp.sin(q), q

    def run():
        kicked = rd.sequence([kick, (lambda p, q: p @ p / 2, 1.0)] * kicks)
        alpha = rd.WavePacket(0.3, 0.4, hbar=0.01)
        return rd.expectation(kicked, alpha, lambda p, q: p[0] ** 2, [kicks], **BARE)

    return f"{seconds(run):.1f} s, and then {seconds(run):.2f} s"


def different_stages(count):
    def stage(number):
        force = np.sin(number / 7).item()
        return lambda p, q: (p @ p + q @ q) / 2 + 0.01 * q[0] ** 4 - force * q[0]

    def run():
        steps = rd.sequence([(stage(i), (6 + np.cos(i) / 2) / count) for i in range(count)])
        return rd.expectation(steps, rd.WavePacket(0, 1), lambda p, q: q[0], [5.5], **BARE)

    return (
        f"{seconds(run):.1f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"
    )


if __name__ == "__main__":
    for function, *arguments in (
        ("run_times", 64, 2000, 4096, 5),
        ("run_times", (64, 64), 30000, 128, 0.25),
        ("ground_state",),
        ("bogoliubov_state", 0),
        ("bogoliubov_state", 5),
        ("quench", 0),
        ("quench", 5),
        ("rotor", 10),
        ("rotor", 1000),
        ("different_stages", 600),
        ("different_stages", 6000),
    ):
        print(function, *arguments, in_new_process("experiments", function, *arguments), flush=True)
