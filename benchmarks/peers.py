"""heyoka, set up as its manual advises: SIMD batch mode, with dense output on a grid."""

import itertools

import heyoka
import numpy as np

from benchmarks.harness import best_of, seconds


def quartic_system(lam=-0.6, b=np.pi / 4):
    p1, p2, q1, q2 = heyoka.make_vars("p1", "p2", "q1", "q2")
    a, c = q1 * q1, q2 * q2
    force1, force2 = q1 * (-4 / b * a - 4 * lam * c), q2 * (-4 * b * c - 4 * lam * a)
    return [(p1, force1), (p2, force2), (q1, p1), (q2, p2)]


def ring_system(sites, U):
    p, q = (heyoka.make_vars(*(f"{name}{i}" for i in range(sites))) for name in "pq")
    shift = [U / 2 * (a * a + b * b) - U for a, b in zip(p, q, strict=True)]

    def slope(x, i):
        return shift[i] * x[i] - x[i - 1] - x[(i + 1) % sites]

    return [(p[i], -slope(q, i)) for i in range(sites)] + [
        (q[i], slope(p, i)) for i in range(sites)
    ]


class Heyoka:
    def __init__(self, system, batch, tol, compact=False):
        self.batch, self.tol = batch, tol
        state = np.zeros((len(system), batch))
        self.compile_seconds = seconds(lambda: self._build(system, state, compact))

    def _build(self, system, state, compact):
        self.integrator = heyoka.taylor_adaptive_batch(
            system, state, tol=self.tol, compact_mode=compact, fast_math=True
        )

    def paths(self, points, ts):
        """For points of shape (n, count), arrays of shape (times, n, batch)."""
        grid = np.repeat(ts[:, None], self.batch, 1)
        for first in range(0, points.shape[1], self.batch):
            self.integrator.set_time(0.0)
            self.integrator.state[:] = points[:, first : first + self.batch]
            yield self.integrator.propagate_grid(grid)[1]

    def propagate(self, points, ts):
        for _ in self.paths(points, ts):
            pass

    def drift(self, energy, points, ts):
        energies = (energy(path) for path in self.paths(points, ts))
        return max(np.abs(each / each[0] - 1).max() for each in energies)


def fastest_heyoka(system, energy, points, ts, drift, compact=(False,)):
    """The loosest tolerance that keeps the drift, then the fastest batch size and mode."""
    tolerances = drift * np.array([100, 10, 1, 0.1, 0.01])
    tol = next(
        t for t in tolerances if Heyoka(system, 4, t, True).drift(energy, points, ts) <= drift
    )
    candidates = [
        Heyoka(system, batch, tol, mode) for batch, mode in itertools.product((4, 8, 16), compact)
    ]
    times = best_of({each: lambda each=each: each.propagate(points, ts) for each in candidates}, 3)
    return min(times, key=times.get)


def draw(alpha, count, seed=0):
    normals = np.random.default_rng(seed).normal(size=(2 * alpha.dof, count))
    return np.asarray(alpha.centroid)[:, None] + np.asarray(alpha.factor) @ normals
