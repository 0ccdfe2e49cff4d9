"""A trial: integrate along the flow without bias, as a convolution in time.

The flow keeps volume, so the point x_s on a sampled orbit may stand in for x_0, with the weight
rho(x_s) / (the sum of rho over a window around x_s). That needs even output times, closer than the
packet takes to pass, which is why the estimators do not offer it.
"""

import jax
import jax.numpy as jnp
import numpy as np

import rdmc_jax as rd
from rdmc_jax._dynamics.stability import paths
from rdmc_jax._estimators import ReturnProbability
from rdmc_jax._methods import pose
from tests.cases import PERIOD, case, relative

REACH, SAMPLES, KEYS = 8, 8192, 16

if __name__ == "__main__":
    H, alpha, _, ts, reference = case("chaotic_hbar1")
    count = int(np.sum(ts <= 4.0001 * PERIOD))
    problem = pose(H, alpha, ReturnProbability(alpha), ts[:count])
    directions = alpha.factor @ problem.survey().bases[0]
    times = ts[1] * np.arange(-2 * REACH, count + REACH)

    @jax.jit
    def both(key):
        normals = rd.Sobol().draw(key, jnp.arange(SAMPLES), 4, SAMPLES).normals
        x = paths(problem.dynamics.flow, alpha.centroid[:, None] + directions @ normals, times)
        rho = 4 * jnp.exp(-jnp.sum((x - alpha.centroid[:, None]) ** 2, 1))
        smoothed = 0
        for s in range(REACH, 3 * REACH + 1):
            smoothed += rho[s] / rho[s - REACH : s + REACH + 1].sum(0) * rho[s : s + count]
        return rho[2 * REACH : 2 * REACH + count].mean(1), smoothed.mean(1)

    window = ts[:count] >= 0.3 * PERIOD
    truth = reference["C"][0][:count][window]
    runs = np.array([both(jax.random.key(key)) for key in range(KEYS)])[:, :, window]
    for name, values in zip(("Aligned", "with the convolution"), runs.swapaxes(0, 1), strict=True):
        error = np.sqrt(np.mean([relative(value - truth, truth) ** 2 for value in values]))
        print(
            f"{name}: {error:.2%} at {SAMPLES:,}; mean of all keys {relative(values.mean(0) - truth, truth):.2%}"
        )
