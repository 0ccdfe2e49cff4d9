"""How long a step each member of a solver's family can take, in the units of `Member.reach`.

The step search is run for each at an error of 1e-5, and for the finest at the default 1e-8. The
problems are none of the reference cases.
"""

import jax.numpy as jnp
import numpy as np

import rdmc_jax as rd
from rdmc_jax._kernel import Solver, SplitStep
from rdmc_jax._physics import System
from rdmc_jax._planning import packet_dynamics

ERROR, DEFAULT, TS = 1e-5, 1e-8, np.array([0.0, 100.0])


def oscillators(p, q, a, b, c):
    return p @ p / 2 + a * q @ q / 2 + b * jnp.sum(q**4) / 4 + c * (q[0] - q[1]) ** 4


def kerr(p, q, a, b, c):
    n = (p * p + q * q) / 2
    return a * jnp.sum(n) + b * jnp.sum(n * n) / 2 + c * (p[0] * p[1] + q[0] * q[1])


class OneMember(Solver):
    family: Solver
    grade: int

    @property
    def convergence_order(self):
        return self.family.members[self.grade].order

    def single_step(self, H, y, h):
        return self.family.single_step(H, y, h, self.grade)


def pairs(form):
    alpha = rd.WavePacket([1, 0.3], [0, 0.8], hbar=0.02)
    for numbers in [(1.0, 0.05, 0.01), (0.0, 1.0, 0.3), (-1.0, 1.0, 0.0), (0.1, 2.0, 1.0)]:
        yield (lambda p, q, n=numbers: form(p, q, *n)), alpha


def fields():
    for sites, U in [(5, 0.002), (12, 0.03)]:
        occupations = 200 + 100 * np.sin(np.arange(sites) ** 2)
        yield rd.models.bose_hubbard(sites, 1.0, U), rd.coherent_state(occupations=occupations)
    for shape, g, depth in [(128, 0.002, 0.0), (128, 0.03, 1.0), ((24, 32), 0.002, 0.1)]:
        gas = rd.models.bose_gas(shape, 30.0, g, lambda x, *_, v=depth: v * np.cos(np.pi * x / 15))
        yield gas, gas.coherent_state(20 + 3 * np.sin(np.pi * gas.positions[-1] / 5))


def reaches(H, alpha):
    H = System.of(H, alpha.dof)
    solver = SplitStep() if H.split else None
    finest = packet_dynamics(H, alpha, TS, None, solver).flow
    family = finest.solver
    unit = finest.step / DEFAULT ** (1 / family.convergence_order)
    members = [OneMember(family, grade) for grade in range(len(family.members))]
    steps = [packet_dynamics(H, alpha, TS, ERROR, each).flow.step for each in members]
    orders = np.array([grade.order for grade in family.members])
    return family, np.array(steps) / ERROR ** (1 / orders) / unit


if __name__ == "__main__":
    for problems in (fields(), pairs(oscillators), pairs(kerr)):
        (family, *_), rows = zip(*(reaches(*problem) for problem in problems), strict=True)
        print(family.name, family.members, np.round(rows, 2), sep="\n", flush=True)
