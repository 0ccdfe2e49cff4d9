"""Progress: a bar in a terminal or a notebook, and plain lines in a log."""

import sys
import time
from typing import Any

from tqdm import tqdm

_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    """`wanted=None` shows a bar on long runs, where someone is watching."""

    def __init__(self, wanted: bool | None, total: int, unit: str, done: int = 0) -> None:
        watched = sys.stderr.isatty() or "ipykernel" in sys.modules
        self.logging = bool(wanted) and not watched
        self.total, self.unit, self.done = total, unit, done
        self.last_line = time.monotonic()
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

    def reach(self, done: int, note: str = "") -> None:
        self.bar.set_postfix_str(note, refresh=False)
        self.bar.update(done - self.done)
        self.done = done
        due = time.monotonic() - self.last_line > _SECONDS_BETWEEN_LINES or done >= self.total
        if self.logging and due:
            self.last_line = time.monotonic()
            line = f"{done:,} of {self.total:,} {self.unit} ({done / self.total:.0%}) {note}"
            print(line.rstrip(), file=sys.stderr, flush=True)

    def close(self) -> None:
        self.bar.close()
