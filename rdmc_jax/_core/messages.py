"""What the package says while it runs: warnings, progress, and what a long call is doing."""

import contextlib
import contextvars
import math
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any

import equinox as eqx
from tqdm import tqdm

_SECONDS_BETWEEN_LINES = 8.0
_quiet = contextvars.ContextVar("quiet", default=False)


class LinearizationWarning(UserWarning):
    """Warns that a result of `Reduced` is measurably biased.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("ignore", rd.LinearizationWarning)  # Accept the bias.
    """


class AccuracyWarning(UserWarning):
    """Warns that a result is less accurate than its standard error suggests.

    The causes include failed trajectories, a missed tolerance and arithmetic that is too coarse.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", rd.AccuracyWarning)  # Stop on any such warning.
    """


class TruncationWarning(UserWarning):
    """Warns that a result runs past `valid_until`, after which the Wigner method may be wrong.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", rd.TruncationWarning)  # Never use such a result.
    """


class GradientNoiseWarning(UserWarning):
    """Warns that a Monte Carlo gradient cannot be told from its own noise.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", rd.GradientNoiseWarning)
    """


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
    """Reports the current activity from a thread of its own, while the caller's is inside XLA."""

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
    """Name what a long call is doing. The innermost name is shown, unless a caller is `quiet`."""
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


class Progress(contextlib.ExitStack):
    """A context that shows a run's progress. With `wanted=None` it does so only on long runs."""

    def __init__(self, wanted: bool | None, total: int, unit: str, done: int = 0) -> None:
        super().__init__()
        watched = sys.stderr.isatty() or "ipykernel" in sys.modules
        self.logging = bool(wanted) and not watched
        self.total, self.unit, self.done, self.note = total, unit, done, ""
        self.last_moved = -math.inf
        # Passing disable=False would override the user's TQDM_DISABLE.
        hidden: dict[str, Any] = {"disable": True} if wanted is False or not watched else {}
        self.bar = tqdm(
            total=total,
            initial=done,
            unit=f" {unit}",
            unit_scale=total > 1000,
            delay=0 if wanted else 2,
            leave=bool(wanted),
            **hidden,
        )
        self.callback(self.bar.close)
        self.enter_context(activity(self._unless_shown, quiet=wanted is False))

    def reach(self, done: int, note: str = "") -> None:
        self.bar.set_postfix_str(note, refresh=False)
        self.bar.update(done - self.done)
        self.done, self.note, self.last_moved = done, note, time.monotonic()
        if self.logging and done >= self.total:
            print(self._line(), file=sys.stderr, flush=True)

    def _line(self) -> str:
        share = self.done / self.total
        return f"{self.done:,} of {self.total:,} {self.unit} ({share:.0%}) {self.note}".rstrip()

    def _unless_shown(self) -> str | None:
        moving = not self.bar.disable and time.monotonic() - self.last_moved < 2
        return None if moving else self._line()
