"""The same gas in natural units and in SI units, so that each answer is tested in both."""

from typing import NamedTuple

import numpy as np
import pytest

import rdmc_jax as rd


class Units(NamedTuple):
    hbar: float
    mass: float
    time: float

    @property
    def energy(self):
        return self.hbar / self.time

    @property
    def length(self):
        return (self.hbar * self.time / self.mass) ** 0.5

    def gas(self, g=0.01, centre=None, **keywords):
        """64 points over a length of 20, in a harmonic trap whose centre may move."""

        def still(x):
            return self.energy * (x / self.length - 10) ** 2 / 2

        def moving(x, t):
            return still(x - self.length * centre(t / self.time))

        g = np.multiply(g, self.energy * self.length)
        trap = moving if centre else still
        return rd.models.bose_gas(64, 20 * self.length, g, trap, self.mass, self.hbar, **keywords)


NATURAL = Units(1.0, 1.0, 1.0)
RUBIDIUM = Units(1.054571817e-34, 1.443e-25, 1 / (2 * np.pi * 50))
in_both_units = pytest.mark.parametrize("units", [NATURAL, RUBIDIUM], ids=["natural", "SI"])
