"""Error in C against time on one core, for the chaotic quartic. Draws docs/time_to_accuracy.png."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

import rdmc_jax as rd
from benchmarks.harness import best_of, in_new_process
from benchmarks.throughput import energy
from tests.cases import PERIOD, case, relative

GOAL, KEYS = 0.003, 4
METHODS = {
    "Auto, the default": {},
    "Full, Random": {"method": rd.Full(), "sampler": rd.Random()},
    "Full, Sobol": {"method": rd.Full()},
    "Aligned": {"method": rd.Aligned()},
    "Reduced": {"method": rd.Reduced()},
    "Reduced, recurrences": {"method": rd.Reduced(integrate_constants=True)},
}


def curves(first, last):
    """For each method, rows of (seconds, root-mean-square error, samples)."""
    H, alpha, _, ts, reference = case("chaotic_hbar1")
    ts = ts[ts <= last * PERIOD * 1.0001]
    window = ts >= first * PERIOD
    truth, noise = (curve[: len(ts)][window] for curve in reference["C"])

    def error(values):
        # Less the reference's own noise, which is known.
        squares = [relative(np.asarray(value)[window] - truth, truth) ** 2 for value in values]
        return float(np.sqrt(max(np.mean(squares) - relative(noise, truth) ** 2, 1e-8)))

    rows = {}
    for name, settings in METHODS.items():
        rows[name] = []
        for power in range(9, 19):
            options = {**settings, "samples": 2**power, "check": False}

            def run(key, options=options):
                return rd.return_probability(H, alpha, ts, key=key, **options).value

            values = [run(key) for key in range(KEYS)]
            rows[name].append((best_of({"": lambda: run(0)}, 3)[""], error(values), 2**power))
            if rows[name][-1][0] > 0.8:
                break

    return rows | heyoka_lines(alpha, ts, window, truth, error)


def heyoka_lines(alpha, ts, window, truth, error):
    """Its time counts the integration alone, and its error falls as 1 / sqrt(N)."""
    from benchmarks import peers

    system, centre = peers.quartic_system(), np.asarray(alpha.centroid)[:, None]
    points = peers.draw(alpha, 8192)

    def curve(taylor, points):
        overlaps = (np.exp(-((path - centre) ** 2).sum(1)) for path in taylor.paths(points, ts))
        return 4 * sum(each.sum(1) for each in overlaps) / points.shape[1]

    tight = peers.fastest_heyoka(system, energy, points[:, :1024], ts, 1e-8)
    exact = curve(tight, points)

    def suffices(tol):
        """As for our step: on the same points it errs by under a fifth of the goal."""
        slip = curve(peers.Heyoka(system, 4, tol), points) - exact
        return relative(slip[window], truth) < GOAL / 5

    tol = next(filter(suffices, 10.0 ** -np.arange(2, 14)))
    taylors = [tight, *(peers.Heyoka(system, batch, tol) for batch in (4, 8, 16))]
    times = best_of({each: partial(each.propagate, points, ts) for each in taylors}, 3)
    costs = {"drift 1e-8": times.pop(tight), f"tolerance {tol:.0e}": min(times.values())}
    at_8192 = error([curve(tight, peers.draw(alpha, 8192, seed)) for seed in range(16)])
    return {
        f"heyoka, pseudo-random, {name}": [
            (cost * 2 ** (n - 13), at_8192 * 2 ** (6.5 - n / 2), 2**n) for n in (9, 22)
        ]
        for name, cost in costs.items()
    }


def time_to(goal, rows):
    """Interpolated on logarithmic axes."""
    times, errors, _ = np.log(rows).T
    errors = np.minimum.accumulate(errors)
    return np.exp(np.interp(-np.log(goal), -errors, times, right=np.inf))


if __name__ == "__main__":
    figure = Figure((10, 4.5), dpi=110, layout="constrained")
    for ax, (first, last) in zip(figure.subplots(1, 2), [(0.3, 4), (4, 8)], strict=True):
        rows = in_new_process("time_to_accuracy", "curves", first, last, cores=1)
        print(f"From {first} to {last} periods")
        ours = time_to(GOAL, rows["Auto, the default"])
        for name, points in rows.items():
            times, errors, samples = np.transpose(points)
            style = ":" if "tolerance" in name else "--" if "heyoka" in name else "o-"
            ax.loglog(times, errors, style, ms=3)
            at_8192 = np.exp(np.interp(np.log(8192), np.log(samples), np.log(errors), right=np.nan))
            reached = time_to(GOAL, points)
            print(
                f"  {name:<40} {at_8192:6.2%} at 8,192; best {errors.min():.2%}; "
                f"{GOAL:.1%} in {reached:.2f} s, {reached / ours:.0f} times the default's"
            )
        ax.set(
            title=f"{first} to {last} periods",
            xlabel="seconds on one core",
            ylabel="relative error of C",
        )
    labels = [*METHODS, "heyoka, drift 1e-8", "heyoka, loosest sufficient tolerance"]
    figure.legend(
        figure.axes[0].lines, labels, loc="outside lower center", ncols=4, fontsize="small"
    )
    figure.savefig("docs/time_to_accuracy.png")
