"""Let a command finish its account of what it has done when it is told to stop."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

# Ctrl-C; `kill`, `timeout` and job schedulers; a closed terminal; and Ctrl-Break on Windows.
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
_SIGNALLED = 128  # a shell adds the number of the signal to this


@contextmanager
def stopping_on_signals() -> Iterator[Callable[[], bool]]:
    """Yield a function that says whether a signal to stop has come. If one has, the process ends with the block.

    A signal raises nothing, so it cannot fall between a file and the line that reports it.
    """
    received: list[int] = []
    heeded = [number for number in _SIGNALS if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    if threading.current_thread() is not threading.main_thread():
        heeded = []
    earlier = {number: signal.signal(number, lambda number, _: received.append(number)) for number in heeded}
    try:
        yield lambda: bool(received)
    finally:
        if received:
            with suppress(OSError):  # whoever read the output may have been stopped too
                print("interrupted", file=sys.stderr, flush=True)
            os._exit(_SIGNALLED + received[0])  # a thread that is decoding or compiling cannot be stopped
        for number, handler in earlier.items():
            signal.signal(number, handler)
