"""The `rdmc` command."""

import argparse
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import jax

from .._core import VERSION
from .._results import Estimate, merge
from .._storage import load

_BAD_INPUT, _FILE_TROUBLE = 2, 1

_RUN_HELP = """\
The output is also the checkpoint. Run the same command again to resume it, or raise
`samples` to extend it. Ctrl-C and SIGTERM save first. A job file looks like this:

  [hamiltonian]
  model = "coupled_quartic"     # or: function = "my_model.py:H"
  lam = -0.6
  [alpha]
  p = [30, 40]
  q = [0, 0]
  [run]
  quantity = "return_probability"
  times = {stop = 6.0, count = 801}
  samples = 65536
"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rdmc", description="The classical Wigner method with reduced-dimensional Monte Carlo."
    )
    parser.add_argument("--version", action="version", version=f"rdmc {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(
        name: str,
        action: Callable[[argparse.Namespace], None],
        summary: str,
        epilog: str | None = None,
    ) -> argparse.ArgumentParser:
        layout = argparse.RawDescriptionHelpFormatter
        sub = commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, formatter_class=layout
        )
        sub.set_defaults(action=action)
        return sub

    run = command("run", _run, "run, resume or extend a job", _RUN_HELP)
    run.add_argument("job", type=Path, help="a TOML job file")
    run.add_argument("-o", "--output", type=Path, help="the NetCDF result (default: JOB.nc)")
    run.add_argument("--overwrite", action="store_true", help="replace another job's result")
    run.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    many = run.add_argument_group("many processes, all with the same command and file system")
    many.add_argument("--distributed", action="store_true", help="take the rest from SLURM or MPI")
    many.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    many.add_argument("--processes", type=int, metavar="N", help="how many there are")
    many.add_argument("--process-id", type=int, metavar="I", help="this one, from 0")

    show = command("show", _show, "print a result's summary, or export it")
    show.add_argument("result", type=Path, help="a NetCDF result")
    show.add_argument("--csv", type=Path, metavar="FILE.csv", help="also write the curves as CSV")
    show.add_argument("--overwrite", action="store_true", help="replace an existing CSV file")

    plot = command("plot", _plot, "draw a result with its error bands")
    plot.add_argument("result", type=Path, help="a NetCDF result")
    plot.add_argument("-o", "--output", type=Path, help="the picture (default: RESULT.png)")

    join = command("merge", _merge, "join runs of one job that have different seeds")
    join.add_argument("results", type=Path, nargs="+", help="NetCDF results")
    join.add_argument("-o", "--output", type=Path, required=True, help="the joined result")
    join.add_argument("--overwrite", action="store_true", help="replace an existing output")

    demo = command("demo", _demo, "the paper's central result: reduced against full Monte Carlo")
    demo.add_argument("-o", "--output", type=Path, default=Path("demo.png"), help="the picture")
    demo.add_argument("--samples", type=int, default=2**17, help="for each of the four curves")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    earlier = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            options.action(options)
    except (KeyboardInterrupt, SystemExit) as stop:
        saved = " Run the same command to resume." * (options.command == "run")
        _say(f"stopped.{saved}")
        return 128 + (signal.SIGINT if isinstance(stop, KeyboardInterrupt) else signal.SIGTERM)
    except (OSError, ValueError, TypeError) as error:
        _say(f"error: {error}")
        return _FILE_TROUBLE if isinstance(error, OSError) else _BAD_INPUT
    finally:
        signal.signal(signal.SIGTERM, earlier)
    return 0


def _say(message: str) -> None:
    print(f"rdmc: {message}", file=sys.stderr, flush=True)


def _run(options: argparse.Namespace) -> None:
    from .run_job import run_job

    output = options.output or options.job.with_suffix(".nc")
    if output.resolve() == options.job.resolve():
        raise ValueError(f"The output must not be the job file itself, but got {output}.")
    explicit = (options.coordinator, options.processes, options.process_id)
    if options.distributed or any(value is not None for value in explicit):
        # Unless told where, the coordinator would listen on every interface.
        jax.distributed.initialize(*explicit, coordinator_bind_address=options.coordinator)
    result = run_job(options.job, output, options.overwrite, not options.quiet)
    if jax.process_index() == 0:
        print(f"{result}\nsaved to {output}")


def _save_new(result: Estimate, path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass --overwrite to replace it.")
    result.save(path)
    print(f"saved to {path}")


def _show(options: argparse.Namespace) -> None:
    result = load(options.result)
    print(result)
    if options.csv:
        if options.csv.suffix.lower() != ".csv":
            raise ValueError(f"--csv must end in .csv, but got {options.csv}.")
        _save_new(result, options.csv, options.overwrite)


def _merge(options: argparse.Namespace) -> None:
    result = merge([load(path) for path in options.results])
    print(result)
    _save_new(result, options.output, options.overwrite)


def _plot(options: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    output = options.output or options.result.with_suffix(".png")
    figure = Figure((7, 3.5), dpi=150, layout="constrained")
    load(options.result).plot(figure.subplots())
    figure.savefig(output)
    print(f"saved to {output}")


def _demo(options: argparse.Namespace) -> None:
    from .demo import demo

    demo(options.output, options.samples)
