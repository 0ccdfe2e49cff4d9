"""Progress: a bar in a terminal or a notebook, and plain lines in a log."""

import contextlib
import math
import sys
import time
from typing import Any

from tqdm import tqdm

from .._core import activity


class Progress(contextlib.ExitStack):
    """A context. `wanted=None` shows progress only on long runs."""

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
