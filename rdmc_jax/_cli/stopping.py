"""Makes Ctrl-C and SIGTERM end the command promptly, even while XLA holds the main thread."""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator

from .._running import STOP_SIGNALS, UNSAVED

# How long the main thread gets to stop by itself, once nothing is left to save.
_GRACE_SECONDS = 2.0


@contextlib.contextmanager
def prompt_stops(farewell: Callable[[], None]) -> Iterator[None]:
    """Python runs a handler only between its own instructions, so a thread keeps watch as well."""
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
