"""Spins in NumPy, for answers that share no code with the package."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import rdmc_jax as rd


def couplings(count, power=1.5):
    distances = abs(np.arange(count)[:, None] - np.arange(count))
    return (distances > 0) / np.maximum(distances, 1) ** power


def along_x(count):
    return rd.spin_state([[1, 0, 0]] * count)


def itself(s):
    return s


def all_starts(directions):
    """The 4^N discrete starts, of shape (4^N, N, 3)."""
    n = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    theta, phi = np.arccos(n[:, 2]), np.arctan2(n[:, 1], n[:, 0])
    polar = np.stack([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)], 1)
    azimuthal = np.stack([-np.sin(phi), np.cos(phi), 0 * phi], 1)
    signs = np.array([*itertools.product([-1, 1], repeat=2 * len(n))]).reshape(-1, 2, len(n), 1)
    return (n + signs[:, 0] * polar + signs[:, 1] * azimuthal) / 2


def precessed(field, s, ts, start=0.0):
    """Solve ds/dt = field(s, t) x s for starts of shape (samples, N, 3)."""

    def slope(t, flat):
        return np.cross(field(flat.reshape(s.shape), t), flat.reshape(s.shape)).ravel()

    solution = solve_ivp(slope, (start, ts[-1]), s.ravel(), "DOP853", ts, rtol=1e-11, atol=1e-12)
    return solution.y.T.reshape(-1, *s.shape)


def assert_agrees(result, truth, slack=1e-7):
    """Student's t for 8 blocks passes 7 twice in 10,000."""
    assert np.all(abs(result.value - truth) <= 7 * result.stderr + slack)


def bloch(field, rates, direction, ts):
    """The mean spin under constant rates of decay, pump and dephasing."""
    (decay, pump, dephasing), generator = rates, np.zeros((4, 4))
    across = (decay + pump) / 2 + dephasing
    generator[:3, :3] = np.cross(np.eye(3), field) - np.diag([across, across, decay + pump])
    generator[2, 3] = (pump - decay) / 2
    start = np.append(direction / np.linalg.norm(direction) / 2, 1)
    return np.array([expm(generator * t) @ start for t in ts])[:, :3]


def lowering(s):
    return s[:, 0] - 1j * s[:, 1]


def turn(*axis):
    """The kick that turns every spin by this rotation vector."""
    matrix = Rotation.from_rotvec(axis).as_matrix()
    return lambda s: s @ matrix.T
