"""The time to the default's error, for a pumped ring and a lossy gas, beside XMDS2 on one core.

Our time is that of a whole call. XMDS2's is scaled as 1 / error^2 from a short run. Its step must err
by a seventh of that error, as ours does, which is far below its own noise. For the ring its error is
measured against our answer at longer steps, and scaled by order 2 from the shortest at which it stands
out. For the gas it is measured without the bath's noise, which favours it.
"""

import sys
import tempfile
from functools import partial

import numpy as np

import rdmc_jax as rd
from benchmarks import xmds
from benchmarks.gases import Gas, their_step
from benchmarks.harness import in_new_process, timed_result
from tests.cases import excited_modes, pumped_ring, relative

RING = """<simulation xmds-version="2">
  <name>run</name>
  <features> <auto_vectorise/> <benchmark/> <fftw plan="patient"/> </features>
  <geometry>
    <propagation_dimension>t</propagation_dimension>
    <transverse_dimensions><dimension name="x" lattice="32" domain="(0, 32)"/></transverse_dimensions>
  </geometry>
  <driver name="multi-path" paths="{paths}"/>
  <noise_vector name="vacuum" kind="gaussian" type="complex" method="dsfmt" seed="1 2 3">
    <components>eta</components>
  </noise_vector>
  <noise_vector name="bath" kind="wiener" type="complex" method="dsfmt" seed="4 5 6">
    <components>xi</components>
  </noise_vector>
  <vector name="field" type="complex">
    <components>a</components>
    <initialisation>
      <dependencies>vacuum</dependencies>
      <![CDATA[ a = eta * M_SQRT1_2; ]]>
    </initialisation>
  </vector>
  <sequence>
    <integrate algorithm="RK4" interval="20" steps="{steps}">
      <samples>20</samples>
      <operators>
        <integration_vectors>field</integration_vectors>
        <operator kind="ip" constant="yes">
          <operator_names>L</operator_names>
          <![CDATA[ L = -2 * i * (1 - cos(kx)) - 0.25; ]]>
        </operator>
        <dependencies>bath</dependencies>
        <![CDATA[ da_dt = L[a] - i * ((mod2(a) - 1) * {U} * a + {pump}) + 0.5 * xi; ]]>
      </operators>
    </integrate>
  </sequence>
  <output format="hdf5">
    <sampling_group basis="kx" initial_sample="no">
      <moments>n</moments>
      <dependencies>field</dependencies>
      <![CDATA[ n = mod2(a) * dkx - 0.5; ]]>
    </sampling_group>
  </output>
</simulation>
"""


def raced(ours, theirs):
    """`theirs(result)` gives XMDS2's sufficient count of steps, and a run with fewer or as many."""
    first, result = timed_result(ours)
    own = min(timed_result(partial(ours, key=key))[0] for key in (1, 2))
    enough, steps, paths, stderr, seconds = theirs(result)
    target = relative(result.stderr, result.value)
    more = (relative(stderr, result.value) / target) ** 2
    needed, longest = more * seconds * enough / steps, result.ts[-1] / enough
    return (
        f"{target:.1e} | {more * paths / result.samples:,.0f} | {float(result.plan.step):.4f} | "
        f"{own:.0f} | {first:.0f} | {longest:.4f} | {needed:,.0f} | {needed / own:,.0f}"
    )


def ring(bosons):
    problem = *pumped_ring(bosons), excited_modes, np.arange(1.0, 21)
    numbers = {"U": 1 / bosons, "pump": bosons**0.5 * abs(1 + 0.25j), "paths": 2**15}

    def theirs(result):
        target, found = relative(result.stderr, result.value), None
        for steps in (60, 80, 120, 160, 240, 320):
            program = xmds.Program(f"{folder}/{steps}", RING.format(steps=steps, **numbers))
            mean, stderr = np.fft.ifftshift(program.moments("n")[:, 0], -1)[..., 1:]
            gap, noise = (relative(each, result.value) for each in (mean - result.value, stderr))
            error = max(gap**2 - noise**2 - target**2, 0) ** 0.5
            print(f"{steps} steps: error {error:.1e}, noise {noise:.1e}", file=sys.stderr)
            if found and error < noise:
                break
            enough = steps * (7 * error / target) ** 0.5
            found = enough, steps, numbers["paths"], stderr, program.seconds()
        return found

    with tempfile.TemporaryDirectory() as folder:
        return raced(partial(rd.expectation, *problem, check=False, progress=False), theirs)


def gas(loss):
    own, paths = Gas((256,), 128.0, loss=loss), 2**12

    def theirs(result):
        steps = their_step(folder, own, 256, relative(result.stderr, result.value) / 7)[0]
        program = xmds.Simulation(folder, own, steps, paths)
        mean, stderr = program.density()
        gap = np.sqrt(np.mean(((mean - result.value) / stderr) ** 2))
        print(f"The answers differ by {gap:.2f} of XMDS2's errors", file=sys.stderr)
        return steps, steps, paths, stderr, program.seconds()

    with tempfile.TemporaryDirectory() as folder:
        return raced(partial(own.run, progress=False), theirs)


if __name__ == "__main__":
    if not xmds.is_installed():
        raise SystemExit(print(xmds.MISSING))
    names = "case | error | less variance | step | s | with compiling | XMDS2's step | s | sooner"
    print(f"| {names} |\n{'|---' * 9}|")
    for case, number in ("ring", 10), ("ring", 100), ("ring", 1000), ("gas", 0.01), ("gas", 0.1):
        cells = in_new_process("open_systems", case, number, cores=1)
        print(f"| {case}, {number} | {cells} |", flush=True)
