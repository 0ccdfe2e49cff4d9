"""The trap and the condensate of trapped_gas.toml. The box runs from 0 to 16."""

import numpy as np


def trap(x, y):
    return ((x - 8) ** 2 + (y - 8) ** 2) / 2


def displaced(x, y):
    return 100 * np.exp(-((x - 9) ** 2 + (y - 8) ** 2) / 3)
