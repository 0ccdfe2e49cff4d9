"""The `rdmc` command."""

import argparse
import contextlib
import os
import re
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import jax

import rdmc_jax

from .._capture import in_any_process, is_main_process, join_processes
from .._core import activity
from .._results import Estimate, load, locked, merge, require_writable, spectrum
from .._running import STOP_SIGNALS, UNSAVED
from ..plots import _as_figure
from .users_code import users_line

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
# How long the main thread gets to stop by itself, once nothing is left to save.
_GRACE_SECONDS = 2.0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rdmc", description="The classical Wigner method with reduced-dimensional Monte Carlo."
    )
    parser.add_argument("--version", action="version", version=f"rdmc {rdmc_jax.__version__}")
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

    check = command("check", _check, "validate and plan a job, and say what it would run and need")
    check.add_argument("job", type=Path, help="a TOML job file")
    check.add_argument("-q", "--quiet", action="store_true", help="show no progress")

    show = command("show", _show, "print a result's summary, or export it")
    show.add_argument("result", type=Path, help="a NetCDF result")
    show.add_argument("--csv", type=Path, metavar="FILE.csv", help="also write the curves as CSV")
    show.add_argument("--overwrite", action="store_true", help="replace an existing CSV file")

    plot = command("plot", _plot, "draw a result: curves with error bands, or images")
    plot.add_argument("result", type=Path, help="a NetCDF result")
    plot.add_argument("-o", "--output", type=Path, help="the picture (default: RESULT.png)")

    join = command("merge", _merge, "join runs of one job that have different seeds")
    join.add_argument("results", type=Path, nargs="+", help="NetCDF results")
    join.add_argument("-o", "--output", type=Path, required=True, help="the joined result")
    join.add_argument("--overwrite", action="store_true", help="replace an existing output")

    power = command(
        "spectrum", _spectrum, "the windowed transform of a correlation, a mean or an amplitude"
    )
    power.add_argument("result", type=Path, help="a NetCDF result")
    power.add_argument("-o", "--output", type=Path, required=True, help="NetCDF, or FILE.csv")
    power.add_argument("--window", help="tukey (for a correlation, by default), hann or none")
    power.add_argument("--until", type=float, metavar="T", help="leave out the later times")
    power.add_argument("--overwrite", action="store_true", help="replace an existing output")

    demo = command("demo", _demo, "the paper's central result: reduced against full Monte Carlo")
    demo.add_argument("-o", "--output", type=Path, default=Path("demo.png"), help="the picture")
    demo.add_argument("--samples", type=int, default=2**17, help="for each of the four curves")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. With no `arguments` it reads the process's own, and may end the process."""
    status = _status(_parser().parse_args(arguments))
    if status and arguments is None:
        # An orderly exit would wait for XLA's threads, and for the other processes.
        sys.stdout.flush()
        os._exit(status)
    return status


def _status(options: argparse.Namespace) -> int:
    farewell = partial(
        _say, "stopped." + " Run the same command to resume." * (options.command == "run")
    )
    try:
        with prompt_stops(farewell), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            options.action(options)
    except (KeyboardInterrupt, SystemExit) as stop:
        farewell()
        return 128 + (signal.SIGINT if isinstance(stop, KeyboardInterrupt) else signal.SIGTERM)
    except Exception as error:
        expected = isinstance(error, OSError | ValueError | TypeError)
        if line := users_line(error):
            _say(f"error: {'' if expected else f'{type(error).__name__}: '}{error}\n{line}")
            return _BAD_INPUT
        if isinstance(error, jax.errors.JaxRuntimeError | ValueError) and _lost_contact(error):
            _say(
                "error: another process has stopped. The last checkpoint stands. "
                f"({str(error).splitlines()[0]})"
            )
            return _FILE_TROUBLE
        if not expected:
            raise
        _say(f"error: {error}")
        return _FILE_TROUBLE if isinstance(error, OSError) else _BAD_INPUT
    return 0


def _lost_contact(error: Exception) -> bool:
    return jax.distributed.is_initialized() and bool(
        re.search(r"(?i)gloo|nccl|DEADLINE_EXCEEDED", str(error))
    )


def _say(message: str) -> None:
    print(f"rdmc: {message}", file=sys.stderr, flush=True)


def _run(options: argparse.Namespace) -> None:
    from .run_job import run_job

    output = options.output or options.job.with_suffix(".nc")
    if output.resolve() == options.job.resolve():
        raise ValueError(f"The output must not be the job file itself, but got {output}.")
    explicit = (options.coordinator, options.processes, options.process_id)
    if options.distributed or any(value is not None for value in explicit):
        with activity("waiting for the other processes", quiet=options.quiet):
            join_processes(options.coordinator, options.processes, options.process_id)
    result = run_job(options.job, output, options.overwrite, not options.quiet)
    in_any_process(0)  # The others must outlast the last write.
    if is_main_process():
        print(f"{result}\nsaved to {output}")


def _check(options: argparse.Namespace) -> None:
    from .check_job import check_job

    print(check_job(options.job, not options.quiet))


def _save_new(result: Estimate, path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass --overwrite to replace it.")
    require_writable(path)
    with locked(path):
        result.save(path)
    print(f"saved to {path}")


def _show(options: argparse.Namespace) -> None:
    result = load(options.result)
    print(result)
    if options.csv:
        if options.csv.suffix.lower() != ".csv":
            raise ValueError(f"--csv must end in .csv, but got {options.csv}.")
        _save_new(result, options.csv, options.overwrite)


def _noting_if_unfinished(path: Path) -> Estimate:
    """Load a result, and say so if it is unfinished, which the command's output would not show."""
    result = load(path)
    if result.record is not None and not result.record.complete:
        print(f"{path} is unfinished, at {result.samples:,} samples: run it again to resume.")
    return result


def _merge(options: argparse.Namespace) -> None:
    result = merge([_noting_if_unfinished(path) for path in options.results])
    print(result)
    _save_new(result, options.output, options.overwrite)


def _spectrum(options: argparse.Namespace) -> None:
    result = spectrum(
        _noting_if_unfinished(options.result), window=options.window, until=options.until
    )
    print(result)
    _save_new(result, options.output, options.overwrite)


def _plot(options: argparse.Namespace) -> None:
    output = options.output or options.result.with_suffix(".png")
    _as_figure(_noting_if_unfinished(options.result)).savefig(output)
    print(f"saved to {output}")


def _demo(options: argparse.Namespace) -> None:
    from .demo import demo

    demo(options.output, options.samples)


@contextlib.contextmanager
def prompt_stops(farewell: Callable[[], None]) -> Iterator[None]:
    """Make Ctrl-C and SIGTERM end the command promptly, even while XLA holds the main thread.

    Python runs a handler only between its own instructions, so a thread keeps watch as well.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    earlier_pipe = signal.set_wakeup_fd(writer.fileno())
    earlier = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    left = threading.Event()

    def watch() -> None:
        with reader:
            while (received := reader.recv(1)) and received[0] not in STOP_SIGNALS:
                pass
        if received:
            while not left.wait(_GRACE_SECONDS):
                if not UNSAVED.is_set():
                    farewell()
                    os._exit(128 + received[0])

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        left.set()
        signal.signal(signal.SIGTERM, earlier)
        signal.set_wakeup_fd(earlier_pipe)
        writer.close()
