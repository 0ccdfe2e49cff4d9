"""Builds and runs XMDS2 scripts. That of a Bose gas takes RK4 in the interaction picture, with patient FFTW plans."""

import re
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np

SCRIPT = """<simulation xmds-version="2">
  <name>run</name>
  <features>
    <auto_vectorise/> <benchmark/> <fftw plan="patient"/>
    <globals><![CDATA[ const real g = {g}, cell = {cell}; ]]></globals>
  </features>
  <geometry>
    <propagation_dimension>t</propagation_dimension>
    <transverse_dimensions>{dimensions}</transverse_dimensions>
  </geometry>
  <driver name="multi-path" paths="{paths}"/>
  <noise_vector name="vacuum" kind="gaussian" type="complex" method="dsfmt" seed="1 2 3">
    <components>eta</components>
  </noise_vector>
  <noise_vector name="bath" kind="wiener" type="complex" method="dsfmt" seed="4 5 6">
    <components>xi</components>
  </noise_vector>
  <vector name="field" type="complex">
    <components>psi</components>
    <initialisation>
      <dependencies>vacuum</dependencies>
      <![CDATA[ psi = sqrt({density}) + eta / sqrt(2.0); ]]>
    </initialisation>
  </vector>
  <sequence>
    <integrate algorithm="RK4" interval="{t}" steps="{steps}">
      <samples>{outputs}</samples>
      <operators>
        <integration_vectors>field</integration_vectors>
        <operator kind="ip" constant="yes" type="{kind}">
          <operator_names>L</operator_names>
          <![CDATA[ L = -0.5 * i * ({squares}){damping}; ]]>
        </operator>
        {needs}
        <![CDATA[ dpsi_dt = L[psi] - i * (g * (mod2(psi) - 1 / cell)) * psi{noise}; ]]>
      </operators>
    </integrate>
  </sequence>
  <output format="hdf5">
    <sampling_group basis="{basis}" initial_sample="no">
      <moments>density</moments>
      <dependencies>field</dependencies>
      <![CDATA[ density = mod2(psi) - 0.5 / cell; ]]>
    </sampling_group>
  </output>
</simulation>
"""
MISSING = "XMDS2 is not installed, so its figures are left out. Debian's package is xmds2."


def is_installed():
    return shutil.which("xmds2") is not None


class Program:
    """A script, built in `folder`. It must be named "run"."""

    def __init__(self, folder, script):
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)
        (self.folder / "run.xmds").write_text(script)
        subprocess.run(["xmds2", "run.xmds"], cwd=self.folder, check=True, capture_output=True)

    def seconds(self):
        """By its own clock. The first run also makes FFTW's plans."""
        run = subprocess.run(["./run"], cwd=self.folder, check=True, capture_output=True, text=True)
        return float(re.search(r"Time elapsed for simulation is: ([0-9.]+)", run.stdout)[1])

    def moments(self, *names):
        """The means and their standard errors, with the names first and then time."""
        self.seconds()
        with h5py.File(self.folder / "run.h5") as file:
            return np.array([[file[f"1/{x}_{n}"] for n in names] for x in ("mean", "stderr")])


class Simulation(Program):
    """A gas. Its seed is fixed, so any number of steps has the same starts."""

    def __init__(self, folder, gas, steps, paths, noisy=True):
        noisy, axes = noisy and gas.loss > 0, "xyz"[: len(gas.shape)]
        script = SCRIPT.format(
            g=gas.g,
            kind="complex" if gas.loss else "imaginary",
            damping=f" - {gas.loss / 2}" * bool(gas.loss),
            needs="<dependencies>bath</dependencies>" * noisy,
            noise=f" + sqrt({gas.loss / 2}) * xi" * noisy,
            cell=gas.length ** len(axes) / np.prod(gas.shape),
            dimensions="".join(
                f'<dimension name="{axis}" lattice="{n}" domain="(0, {gas.length})"/>'
                for axis, n in zip(axes, gas.shape, strict=True)
            ),
            density=gas.density_in_c,
            squares=" + ".join(f"k{axis} * k{axis}" for axis in axes),
            basis=" ".join(axes),
            t=gas.ts[-1],
            outputs=len(gas.ts),
            steps=steps,
            paths=paths,
        )
        super().__init__(Path(folder) / f"{steps}_{paths}_{noisy}", script)

    def density(self):
        """The mean and its standard error, with time first."""
        return self.moments("density")[:, 0]
