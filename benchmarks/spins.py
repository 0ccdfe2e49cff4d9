"""The XY model with couplings 1 / r^1.5: its speed on one core, its variance, and large systems."""

import resource

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.optimize import brentq

import rdmc_jax as rd
from benchmarks.harness import best_of, in_new_process, seconds
from tests.spins.classical import along_x, couplings

TS, ERROR = np.linspace(0.5, 4, 8), 2e-4
SHARES = (0.95, 0.9, 0.8, 0.65, 0.5)  # Of the polarisation that is left.


def total_x(s):
    return s[:, 0].sum()


def runge_kutta(J, start, steps):
    """Classical steps in NumPy, with so many between two outputs. Arrays are (3, N, samples)."""

    def slope(s):
        x, y, z = s
        along_x, along_y = J @ x, J @ y
        return np.array([along_y * z, -along_x * z, along_x * y - along_y * x])

    s, h, path = start, (TS[1] - TS[0]) / steps, []
    for _ in TS:
        for _ in range(steps):
            a = slope(s)
            b = slope(s + h / 2 * a)
            c = slope(s + h / 2 * b)
            s = s + h / 6 * (a + 2 * (b + c) + slope(s + h * c))
        path.append(s)
    return np.array(path)


def error_of(paths, truth):
    """The root mean square, over the trajectories, of the largest error on each."""
    return np.sqrt(np.mean(abs(paths - truth).max((0, 1, 2)) ** 2))


def taylor(J, start, truth, least):
    """A call of heyoka that errs by just more than `least`, in its fastest mode and size of batch."""
    import heyoka

    from benchmarks.peers import Heyoka

    count = len(J)
    x, y, z = (heyoka.make_vars(*(f"{a}{i}" for i in range(count))) for a in "xyz")
    u, v = (
        [heyoka.sum([c * s for c, s in zip(row, a, strict=True) if c]) for row in J] for a in (x, y)
    )
    slopes = [v[i] * z[i] for i in range(count)] + [-u[i] * z[i] for i in range(count)]
    slopes += [u[i] * y[i] - v[i] * x[i] for i in range(count)]
    system, points, grid = (
        list(zip(x + y + z, slopes, strict=True)),
        start.reshape(3 * count, -1),
        np.r_[0, TS],
    )
    for tol in 10.0 ** -np.arange(6, 2, -0.25):
        paths = np.concatenate(list(Heyoka(system, 8, tol, True).paths(points, grid)), -1)
        if (error := error_of(paths[1:].reshape(truth.shape), truth)) >= least:
            break
    each = [
        Heyoka(system, batch, tol, compact) for batch in (4, 8, 16) for compact in (True, False)
    ]
    times = best_of({one: lambda one=one: one.propagate(points, grid) for one in each}, 3)
    return (lambda: min(times, key=times.get).propagate(points, grid)), error


def speeds(count):
    """Each code's trajectories a second, and its error."""
    J, alpha, few, many = (
        couplings(count),
        along_x(count),
        2**13 // count,
        2**21 // count,
    )
    model = rd.models.spins(J, J)

    def paths(H, **keywords):
        return np.asarray(rd.ensemble(H, alpha, **keywords, samples=few)).transpose(0, 3, 2, 1)

    start = paths(model, ts=[0.0])[0]
    truth = runge_kutta(J, start, 64)
    forms = {
        "model": model,
        "own function": lambda s: (s[:, 0] @ J @ s[:, 0] + s[:, 1] @ J @ s[:, 1]) / 2,
        "own einsum": lambda s: jnp.einsum("ij,ia,ja->", J, s[:, :2], s[:, :2]) / 2,
        "own s+ s-": lambda s: ((s[:, 0] + 1j * s[:, 1]) @ J @ (s[:, 0] - 1j * s[:, 1])).real / 2,
    }
    calls, errors = {}, {}
    for name, H in forms.items():
        for tol in 10.0 ** -np.arange(3.5, 9, 0.25):
            if (error := error_of(paths(H, ts=TS, ode_tol=tol), truth)) <= ERROR:
                break
        settings = {
            "method": rd.Full(),
            "sampler": rd.Orthogonal(),
            "samples": many,
            "ode_tol": tol,
            "check": False,
        }
        calls[name] = lambda H=H, own=settings: rd.expectation(H, alpha, total_x, TS, **own)
        errors[name] = error
    calls["default"] = lambda: rd.expectation(model, alpha, total_x, TS, samples=many, check=False)
    errors["default"] = np.nan  # Its step follows the sampling error.
    # The peers get the last setting that is no more accurate than ours.
    steps = next(
        n for n in range(1, 64) if error_of(runge_kutta(J, start, n + 1), truth) < errors["model"]
    )
    calls["NumPy"] = lambda: runge_kutta(J, start, steps)
    errors["NumPy"] = error_of(calls["NumPy"](), truth)
    if count <= 32:
        calls["heyoka"], errors["heyoka"] = taylor(J, start, truth, errors["model"])
    times = best_of(calls, 3)
    return {
        name: ((few if name in ("NumPy", "heyoka") else many) / times[name], errors[name])
        for name in calls
    }


def gains(power, samples, keys=24):
    """The variance of pseudo-random signs over the default's and Sobol's, pooled over the keys."""
    J, alpha = couplings(32, power), along_x(32)
    H, fine = rd.models.spins(J, J), np.linspace(0, 200 / J.sum(1).max(), 2001)
    left = (
        rd.expectation(H, alpha, total_x, fine, samples=1024, ode_tol=1e-3, check=False).value / 16
    )
    ts = [
        brentq(lambda t, x=x: np.interp(t, fine, np.minimum.accumulate(left)) - x, 0, fine[-1])
        for x in SHARES
    ]

    def run(**settings):
        return rd.expectation(
            H, alpha, total_x, [*ts, 4 * ts[-1]], samples=samples, check=False, **settings
        )

    def variance(count, **settings):
        return np.mean([run(key=key, **settings).stderr ** 2 for key in range(count)], 0)

    random = variance(1, sampler=rd.Random())
    return {
        "default": random / variance(keys),
        "Sobol": random / variance(keys // 3, sampler=rd.Sobol()),
    }


def large(count, is_chain):
    J = scipy.sparse.eye_array(count, k=1) if is_chain else couplings(count)
    H, alpha = rd.models.spins(J, J), along_x(count)
    time = seconds(lambda: rd.expectation(H, alpha, lambda s: s, TS / 2, samples=256, check=False))
    return time, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    print("| spins | code | trajectories a second | error |\n|---|---|---|---|")
    for count in (32, 256):
        for name, (rate, error) in in_new_process("spins", "speeds", count, cores=1).items():
            print(f"| {count} | {name} | {rate:,.0f} | {error:.1e} |", flush=True)
    print("\n| power | samples | signs |", " | ".join(map(str, SHARES)), "| late |")
    for power, samples in ((1.5, 2**14), (1.5, 2**13), (0.5, 2**14), (3, 2**14)):
        for name, row in gains(power, samples).items():
            print(
                f"| {power} | {samples:,} | {name} |",
                " | ".join(f"{x:.3g}" for x in row),
                "|",
                flush=True,
            )
    for count, is_chain in ((10_000, True), (2000, False)):
        time, memory = in_new_process("spins", "large", count, is_chain)
        print(
            f"{count:,} spins, {'a chain' if is_chain else 'all pairs'}: {time:.0f} s, {memory:.2f} GB"
        )
