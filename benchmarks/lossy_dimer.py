"""A driven, lossy Kerr dimer on one core: our whole default call beside XMDS2's RK4.

XMDS2 draws another noise for another step, so its step's error is measured against a large run
of ours. It is the root mean square over time, in standard errors of the timed run, for the worse
mode. A step is sufficient at a seventh, which is found by order 2 from the shortest step whose
error stands out.
"""

import tempfile
from functools import partial

import numpy as np

from benchmarks import xmds
from benchmarks.harness import in_new_process, seconds
from tests.cases import lossy_dimer

PATHS, MANY, OUTPUTS = 2048, 2**18, 50
SCRIPT = """<simulation xmds-version="2">
  <name>run</name>
  <features> <auto_vectorise/> <benchmark/> </features>
  <geometry> <propagation_dimension>t</propagation_dimension> </geometry>
  <driver name="multi-path" paths="{paths}"/>
  <noise_vector name="vacuum" kind="gaussian" type="complex" method="dsfmt" seed="1 2 3">
    <components>u v</components>
  </noise_vector>
  <noise_vector name="bath" kind="wiener" type="complex" method="dsfmt" seed="4 5 6">
    <components>xi eta</components>
  </noise_vector>
  <vector name="modes" type="complex">
    <components>a b</components>
    <initialisation>
      <dependencies>vacuum</dependencies>
      <![CDATA[ a = u * M_SQRT1_2; b = v * M_SQRT1_2; ]]>
    </initialisation>
  </vector>
  <sequence>
    <integrate algorithm="RK4" interval="100" steps="{steps}">
      <samples>50</samples>
      <operators>
        <integration_vectors>modes</integration_vectors>
        <dependencies>bath</dependencies>
        <![CDATA[
          da_dt = -i * ((0.1 * mod2(a) - 2.1) * a - 0.6 * b + 3.0) - 0.5 * a + M_SQRT1_2 * xi;
          db_dt = -i * ((0.1 * mod2(b) - 2.1) * b - 0.6 * a) - 0.5 * b + M_SQRT1_2 * eta;
        ]]>
      </operators>
    </integrate>
  </sequence>
  <output format="hdf5">
    <sampling_group initial_sample="no">
      <moments>n0 n1</moments>
      <dependencies>modes</dependencies>
      <![CDATA[ n0 = mod2(a) - 0.5; n1 = mod2(b) - 0.5; ]]>
    </sampling_group>
  </output>
</simulation>
"""


def program(folder, steps, paths):
    return xmds.Program(f"{folder}/{steps}_{paths}", SCRIPT.format(steps=steps, paths=paths))


def sufficient_steps(folder, lines):
    """The count for `PATHS` paths."""
    truth, enough = lossy_dimer(samples=MANY, progress=False), None
    for steps in (400, 800, 1250, 2000):
        mean, stderr = program(folder, steps, MANY).moments("n0", "n1").swapaxes(1, 2)
        unit = stderr * (MANY / PATHS) ** 0.5
        noise = np.mean((stderr**2 + truth.stderr**2) / unit**2, 0)
        error = np.sqrt(np.maximum(np.mean(((mean - truth.value) / unit) ** 2, 0) - noise, 0)).max()
        lines.append(
            f"XMDS2 at {100 / steps:.3f}: error {error:.2f}, noise {noise.max() ** 0.5:.2f}"
        )
        if error**2 > 2 * noise.max() or enough is None:
            enough = steps * (7 * error) ** 0.5
    return enough


def side_by_side():
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        enough = sufficient_steps(folder, lines)
        for paths in (PATHS, 8 * PATHS):
            steps = OUTPUTS * int(np.ceil(enough * (paths / PATHS) ** 0.25 / OUTPUTS))
            ours, theirs = partial(lossy_dimer, samples=paths), program(folder, steps, paths)
            own, other = np.min([(seconds(ours), theirs.seconds()) for _ in range(5)], 0)
            lines.append(
                f"{paths:,} paths: the default, at {ours().plan.step:.3f}, {own:.2f} s. XMDS2 at "
                f"{100 / steps:.3f}: {other:.2f} s, or {other / own:.2f} times ours"
            )
    return "\n".join(lines)


if __name__ == "__main__":
    print(
        in_new_process("lossy_dimer", "side_by_side", cores=1)
        if xmds.is_installed()
        else xmds.MISSING
    )
