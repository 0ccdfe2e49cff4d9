"""Error in C against time on one core, for the chaotic quartic. Draws docs/time_to_accuracy.png."""

import numpy as np
from matplotlib.figure import Figure

import rdmc_jax as rd
from benchmarks.harness import best_of, in_new_process, seconds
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
    from benchmarks import peers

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
            rows[name].append((best_of({"": lambda: run(0)}, 1)[""], error(values), 2**power))
            if rows[name][-1][0] > 0.8:
                break

    taylor = peers.fastest_heyoka(peers.quartic_system(), energy, peers.draw(alpha, 1024), ts, 1e-8)
    centre = np.asarray(alpha.centroid)[:, None]

    def peer(count, seed):
        paths = taylor.paths(peers.draw(alpha, count, seed), ts)
        return sum(4 * np.exp(-((path - centre) ** 2).sum(1)).sum(1) for path in paths) / count

    # Its time counts the integration alone, and its error falls as 1 / sqrt(N).
    points = peers.draw(alpha, 8192)
    each = min(seconds(lambda: taylor.propagate(points, ts)) for _ in range(3)) / 8192
    at_8192 = error([peer(8192, seed) for seed in range(16)])
    rows["heyoka, pseudo-random"] = [
        (each * 2**n, at_8192 * 2 ** (6.5 - n / 2), 2**n) for n in (9, 22)
    ]
    return rows


def time_to(goal, rows):
    """Interpolated on logarithmic axes."""
    times, errors, _ = np.log(rows).T
    errors = np.minimum.accumulate(errors)
    return np.exp(np.interp(-np.log(goal), -errors, times, right=np.inf))


if __name__ == "__main__":
    figure = Figure((10, 4), dpi=110, layout="constrained")
    for ax, (first, last) in zip(figure.subplots(1, 2), [(0.3, 4), (4, 8)], strict=True):
        rows = in_new_process("time_to_accuracy", "curves", first, last, cores=1)
        print(f"From {first} to {last} periods")
        for name, points in rows.items():
            times, errors, samples = np.transpose(points)
            ax.loglog(times, errors, "--" if "heyoka" in name else "o-", ms=3, label=name)
            at_8192 = np.exp(np.interp(np.log(8192), np.log(samples), np.log(errors), right=np.nan))
            reached = time_to(GOAL, points)
            print(
                f"  {name:<22} {at_8192:6.2%} at 8,192; best {errors.min():.2%}; {GOAL:.1%} in {reached:.2f} s"
            )
        ax.set(
            title=f"{first} to {last} periods",
            xlabel="seconds on one core",
            ylabel="relative error of C",
        )
    figure.axes[0].legend(fontsize="small")
    figure.savefig("docs/time_to_accuracy.png")
