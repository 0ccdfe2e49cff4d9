"""Says what is being done, whenever something takes long enough for a user to wonder."""

import contextlib
import contextvars
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator

_SECONDS_BETWEEN_LINES = 8.0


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
_quiet = contextvars.ContextVar("quiet", default=False)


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
