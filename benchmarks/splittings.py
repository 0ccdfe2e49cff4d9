"""Finds the weights of the splittings for fields that are our own.

Each is symmetric and of order 4. Its free weights minimise what is left of log(step) - h (A + B):
the terms of degree 5 and 7, as coefficients of words in A and B, at a long step. No test problem
enters.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

from rdmc_jax._kernel.splitting import palindrome

DEGREE, STEP, STARTS = 7, 1.5, 60


def product(x, y):
    """A series is a list, whose entry d has the coefficients of the 2^d words of length d."""
    return [sum(jnp.kron(x[i], y[d - i]) for i in range(d + 1)) for d in range(DEGREE + 1)]


def exponential(letter):
    series = [jnp.ones(1)]
    for d in range(1, DEGREE + 1):
        series.append(jnp.kron(series[-1], letter) / d)
    return series


def logarithm(series):
    rest = power = total = [jnp.zeros(1), *series[1:]]
    for n in range(2, DEGREE + 1):
        power = product(power, rest)
        total = [a - (-1) ** n / n * b for a, b in zip(total, power, strict=True)]
    return total


def residuals(free, stages):
    kicks, drifts = list(free[: stages // 2]), list(free[stages // 2 :])
    letters = jnp.zeros((2 * stages + 1, 2))
    letters = letters.at[::2, 0].set(jnp.array(palindrome(kicks, stages + 1)))
    letters = letters.at[1::2, 1].set(jnp.array(palindrome(drifts, stages)))
    whole, _ = jax.lax.scan(
        lambda so_far, letter: (product(so_far, exponential(letter)), None),
        exponential(jnp.zeros(2)),
        letters,
    )
    terms = logarithm(whole)
    # The terms of degree 3 must vanish, and a heavy weight sees to that.
    return jnp.concatenate([1e6 * terms[3], STEP**4 * terms[5], STEP**6 * terms[7]])


def best(stages):
    value, slope = (jax.jit(f, static_argnums=1) for f in (residuals, jax.jacfwd(residuals)))
    starts = np.random.default_rng(0).normal(1 / stages, 0.2, (STARTS, stages - 1))

    def descend(x):
        for weight in (
            1e-6,
            1e-4,
            1e-2,
            1,
        ):  # Eased in, or the descent crawls along the constraint.
            scale = np.r_[np.full(8, weight), np.ones(2**5 + 2**7)]
            fit = least_squares(
                lambda x, s=scale: s * value(x, stages),
                x,
                lambda x, s=scale: s[:, None] * slope(x, stages),
                xtol=1e-15,
                ftol=1e-15,
                max_nfev=200,
            )
            x = fit.x
        return fit

    return min(map(descend, starts), key=lambda fit: fit.cost)


if __name__ == "__main__":
    for stages in (5, 7):
        print(stages, "stages:", *(part.tolist() for part in np.split(best(stages).x, 2)))
