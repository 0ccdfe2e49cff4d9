"""What the package says while it runs: its warnings, and a note of what a long call is doing."""

import contextlib
import contextvars
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType

import equinox as eqx

_SECONDS_BETWEEN_LINES = 8.0
_quiet = contextvars.ContextVar("quiet", default=False)


class LinearizationWarning(UserWarning):
    """A reduced result is measurably biased."""


class AccuracyWarning(UserWarning):
    """Trajectories failed, a tolerance was missed, or the arithmetic is too coarse."""


class GradientNoiseWarning(UserWarning):
    """A Monte Carlo gradient cannot be told from its own noise."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the caller's line rather than ours."""
    # Equinox puts a frame of its own round each method of a module.
    ours = tuple(f"{folder}{os.sep}" for folder in (Path(__file__).parents[1], *eqx.__path__))
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class _Narrator:
    """Speaks from a thread of its own, since the caller's is inside XLA."""

    def __init__(self) -> None:
        self.doing: list[Callable[[], str | None]] = []
        self.finished = threading.Event()

    def speak(self) -> None:
        began = time.monotonic()
        while not self.finished.wait(_SECONDS_BETWEEN_LINES):
            if (latest := self.doing[-1:]) and (what := latest[0]()):
                print(
                    f"rdmc_jax, after {time.monotonic() - began:.0f} s: {what}",
                    file=sys.stderr,
                    flush=True,
                )


_narrator: contextvars.ContextVar[_Narrator | None] = contextvars.ContextVar(
    "narrator", default=None
)


@contextlib.contextmanager
def activity(what: str | Callable[[], str | None], *, quiet: bool = False) -> Iterator[None]:
    """The innermost is the one named. `quiet` silences it and all those within it."""
    with contextlib.ExitStack() as stack:
        if quiet:
            stack.callback(_quiet.reset, _quiet.set(True))
        if (narrator := _narrator.get()) is None:
            narrator = _Narrator()
            stack.callback(_narrator.reset, _narrator.set(narrator))
            stack.callback(narrator.finished.set)
            threading.Thread(target=narrator.speak, daemon=True).start()
        silent = _quiet.get() or bool(os.environ.get("TQDM_DISABLE"))
        narrator.doing.append(lambda: None if silent else what if isinstance(what, str) else what())
        stack.callback(narrator.doing.pop)
        yield
