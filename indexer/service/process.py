"""The service as a whole process: its start, its memory and its end."""

import ctypes
import gc
import logging
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from indexer.service.access import check_key
from indexer.service.limits import ServiceLimits
from indexer.service.server import ThreadedServer, address_of, bound_socket, running
from indexer.service.service import LOG, SolvingService
from indexer.service.warming import warm
from solver.solver import Solver

_EXIT_STATUSES = {"SIGINT": 130, "SIGTERM": 0, "SIGHUP": 0}
_COLLECT_EVERY_S = 0.25
_IDLE_ROUNDS = 20  # of collecting, after which free memory goes back to the system


def _remove(folder: Path) -> None:
    """The folder is renamed first, so that no thread can add a file to it."""
    with suppress(OSError):
        folder = folder.rename(f"{folder}-ended")
    shutil.rmtree(folder, ignore_errors=True)


def _exit(folder: Path, status: int) -> None:
    _remove(folder)
    os._exit(status)  # a thread that decodes or compiles cannot be stopped


def _on_signals(end: Callable[[int], None]) -> None:
    """`end` gets the exit status that suits the signal."""
    for name in _EXIT_STATUSES:
        # Under nohup, a hangup is ignored, and it stays so.
        if hasattr(signal, name) and (name != "SIGHUP" or signal.getsignal(signal.SIGHUP) != signal.SIG_IGN):
            signal.signal(getattr(signal, name), lambda number, _: end(_EXIT_STATUSES[signal.Signals(number).name]))


def _release_free_memory() -> None:
    """glibc keeps what large pictures have freed until it is told to give it back. Other systems lack the call."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _tend_memory(service: SolvingService, serving: threading.Thread) -> None:
    """Until the service ends, free what finished jobs leave behind.

    An exception inside a library can leave a picture in a cycle of references. Python starts a collection by the
    number of objects and not by their size, so it would let many pictures pile up.
    """
    seen = idle_rounds = 0
    while serving.is_alive():
        serving.join(_COLLECT_EVERY_S)
        idle_rounds += 1
        if service.tasks_done != seen:
            seen, idle_rounds = service.tasks_done, 0
            gc.collect()
        elif idle_rounds == _IDLE_ROUNDS:
            _release_free_memory()


def _until_signal(service: SolvingService, server: ThreadedServer, address: str) -> int:
    """Say that the service is ready, and return the exit status once the server has ended."""
    statuses = []

    def stop(status: int) -> None:
        statuses.append(status)
        server.stop()

    _on_signals(stop)
    gc.collect()
    gc.freeze()  # later collections then pass over the libraries' objects, and are quick
    print(f"Ready at {address}", flush=True)
    _tend_memory(service, server.thread)
    if not statuses:
        sys.exit("error: the server has stopped after a fault; start it again")
    return statuses[0]


def serve(indices: Sequence[Path], host: str, port: int, key: str | None, limits: ServiceLimits, log: bool) -> None:
    """Run until a signal ends the process. With `log`, each job gets a line on stderr."""
    check_key(host, key)
    logging.basicConfig(format="%(asctime)s %(message)s")
    LOG.setLevel(logging.INFO if log else logging.WARNING)
    folder = Path(tempfile.mkdtemp(prefix="sky-indexer-service-"))
    _on_signals(partial(_exit, folder))
    try:
        with bound_socket(host, port) as listener:
            solver = Solver(indices)
            print("Warming up the solver.", file=sys.stderr, flush=True)
            warm(solver, folder)
            service = SolvingService(solver, folder, limits, key)
            with running(service, listener) as server:
                _exit(folder, _until_signal(service, server, address_of(listener)))
    finally:
        _remove(folder)
