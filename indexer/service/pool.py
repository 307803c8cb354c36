"""The processes that read and solve uploads, within one limit on the memory of them all.

No header says reliably how much memory a file will take, so the memory is measured and not predicted. When the total
passes the limit, the largest task is ended, and is run again later with no other beside it.
"""

import multiprocessing
import pickle
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import psutil

from indexer.service.memory import held_bytes
from indexer.service.worker import CANCEL, Reply, Task, work

_MEASURE_EVERY_S = 0.01
# Of the limit. Tasks are ended at the first share, which leaves room for what they can take between two measurements.
# No task or worker starts above the second, unless none is running.
_ENDING_SHARE = 0.9
_STARTING_SHARE = 0.6
_WORKER_BYTES = 150 * 10**6  # of a worker that has loaded the kernels and the readers
_LOOK_EVERY_S = 0.02  # whether a task that runs or waits has been cancelled
_CANCEL_WITHIN_S = 5.0  # a search ends at once, but a decoder cannot be told to
_MOST_FAILED_STARTS = 2  # that a task waits through

Ending = Literal["crashed", "too large", "crowded out", "too slow", "cancelled"]


class WorkerEnded(Exception):
    """A task's process ended before it replied. For a crash, `detail` names the signal or the exit status."""

    def __init__(self, ending: Ending, detail: str = "") -> None:
        super().__init__(ending, detail)
        self.ending = ending
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.ending} ({self.detail})"


class TaskFault(Exception):
    """A task raised an exception that is not for the client. The text is its traceback."""


@dataclass(eq=False)
class _Worker:
    process: Any
    pipe: Any
    gauge: psutil.Process
    state: Literal["starting", "idle", "busy"] = "starting"
    held_bytes: int = 0
    ending: Ending | None = None  # why the pool killed it

    def kill(self, ending: Ending) -> None:
        self.ending = self.ending or ending
        self.process.kill()

    def exit_text(self) -> str:
        """How a process that has been joined ended."""
        with suppress(ValueError):
            return signal.Signals(-self.process.exitcode).name
        return f"exit status {self.process.exitcode}"


class WorkerPool:
    """Runs each task in a process that has no other. `setup` makes the state that a process gives to its tasks.

    Processes are started as they are needed, and `kept` of them are kept ready where the memory allows. They hold at
    most `memory_bytes` together with this one.
    """

    def __init__(self, setup: Callable[[], object], memory_bytes: int, kept: int) -> None:
        self._setup = pickle.dumps(setup)
        self._memory_bytes = memory_bytes
        self._kept = kept
        self._own_gauge = psutil.Process()
        self._own_bytes = 0
        self._workers: list[_Worker] = []
        self._waiting: list[object] = []  # a ticket for each task that has no worker yet, the oldest first
        self._alone: _Worker | None = None  # whose task may have no other beside it
        self._failed_starts = 0
        self._last_failure = ""
        self._is_closed = False
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._has_work = threading.Condition(self._lock)
        self._watcher = threading.Thread(target=self._watch_memory, name="memory", daemon=True)
        self._watcher.start()

    def run(self, task: Task, cancel: threading.Event, most_s: float) -> Any:
        """What a task returns. Raises what it raised for the client, `TaskFault` or `WorkerEnded`."""
        message = pickle.dumps(task)
        try:
            reply = self._reply(message, cancel, most_s, is_alone=False)
        except WorkerEnded as ended:
            if ended.ending != "crowded out":
                raise
            reply = self._reply(message, cancel, most_s, is_alone=True)
        if reply.fault:
            raise TaskFault(reply.fault)
        if reply.error:
            raise reply.error
        return reply.value

    def close(self) -> None:
        """End every process, and with it any task."""
        with self._lock:
            self._is_closed = True
            for worker in self._workers:
                worker.kill("cancelled")
                worker.process.join()
            for worker in self._in_state("idle"):  # the others are discarded by the threads that wait for them
                self._discard(worker)
            self._changed.notify_all()
            self._has_work.notify()
        self._watcher.join()

    def _reply(self, task: bytes, cancel: threading.Event, most_s: float, is_alone: bool) -> Reply:
        worker = self._borrow(cancel, is_alone)
        deadline_s = time.monotonic() + most_s
        is_cancelled = False
        try:
            worker.pipe.send_bytes(task)
            while not worker.pipe.poll(_LOOK_EVERY_S):
                if cancel.is_set() and not is_cancelled:
                    is_cancelled = True
                    worker.pipe.send_bytes(CANCEL)
                    deadline_s = time.monotonic() + _CANCEL_WITHIN_S
                if time.monotonic() > deadline_s:
                    worker.kill("cancelled" if is_cancelled else "too slow")
            return worker.pipe.recv()
        except (EOFError, OSError):
            worker.ending = worker.ending or "crashed"
        finally:
            self._give_back(worker)
        raise WorkerEnded(worker.ending, worker.exit_text())

    def _in_state(self, state: str) -> list[_Worker]:
        return [worker for worker in self._workers if worker.state == state]

    def _borrow(self, cancel: threading.Event, is_alone: bool) -> _Worker:
        """Wait for a worker and for memory, in the order of arrival."""
        with self._lock:
            failed_before = self._failed_starts
            self._waiting.append(ticket := object())
            try:
                while not (self._is_closed or cancel.is_set()):
                    if ticket is self._waiting[0] and (worker := self._free_worker(is_alone)):
                        worker.state = "busy"
                        self._alone = worker if is_alone else None
                        self._has_work.notify()
                        return worker
                    if self._failed_starts >= failed_before + _MOST_FAILED_STARTS and not self._in_state("busy"):
                        raise TaskFault(f"no worker process can start: {self._last_failure}")
                    self._changed.wait(_LOOK_EVERY_S)
                raise WorkerEnded("cancelled")
            finally:
                self._waiting.remove(ticket)
                self._changed.notify_all()

    def _free_worker(self, is_alone: bool) -> _Worker | None:
        """A worker for the next task, if that may run now. If only the worker is lacking, one is started."""
        for worker in self._in_state("idle"):
            if not worker.process.is_alive():
                self._discard(worker)
        if self._in_state("busy") and (is_alone or self._alone or not self._has_room()):
            return None
        if idle := self._in_state("idle"):
            return idle[0]  # the oldest, so that the others stay small
        if not self._workers or (not self._in_state("starting") and self._has_room(_WORKER_BYTES)):
            self._start_worker()
        return None

    def _give_back(self, worker: _Worker) -> None:
        with self._lock:
            worker.state = "idle"
            if worker.ending:
                self._discard(worker)
            if worker is self._alone:
                self._alone = None
            is_lacking = len(self._workers) < self._kept and not (self._waiting or self._in_state("starting"))
            if is_lacking and not self._is_closed and worker.ending != "crowded out" and self._has_room(_WORKER_BYTES):
                self._start_worker()
            self._changed.notify_all()

    def _discard(self, worker: _Worker) -> None:
        """Only a thread that holds the lock may wait for a process, or two could both take its exit status."""
        worker.process.kill()
        worker.process.join()
        worker.pipe.close()
        self._workers.remove(worker)

    def _start_worker(self) -> None:
        context = multiprocessing.get_context("spawn")  # every system has it, and it inherits no threads or sockets
        pipe, workers_end = context.Pipe()
        process = context.Process(target=work, args=(workers_end, self._setup), daemon=True)
        try:
            with workers_end:
                process.start()
        except OSError as error:  # the system has no room for another process
            pipe.close()
            self._failed_starts += 1
            self._last_failure = str(error)
            return
        worker = _Worker(process, pipe, psutil.Process(process.pid))
        self._workers.append(worker)
        threading.Thread(target=self._await_start, args=(worker,), name="starting", daemon=True).start()

    def _await_start(self, worker: _Worker) -> None:
        try:
            worker.pipe.recv()
        except (EOFError, OSError):
            worker.ending = worker.ending or "crashed"
        with self._lock:
            worker.state = "idle"
            if worker.ending:
                self._discard(worker)
            if worker.ending == "crashed":
                self._failed_starts += 1
                self._last_failure = worker.exit_text()
            self._changed.notify_all()

    def _total_bytes(self) -> int:
        return self._own_bytes + sum(worker.held_bytes for worker in self._workers)

    def _measure(self) -> None:
        self._own_bytes = held_bytes(self._own_gauge)
        for worker in self._workers:
            worker.held_bytes = held_bytes(worker.gauge)

    def _has_room(self, further_bytes: int = 0) -> bool:
        self._measure()
        return self._total_bytes() + further_bytes <= _STARTING_SHARE * self._memory_bytes

    def _watch_memory(self) -> None:
        while True:
            with self._lock:
                self._has_work.wait_for(lambda: self._is_closed or self._in_state("busy"))
                if self._is_closed:
                    return
                self._measure()
                while self._total_bytes() > _ENDING_SHARE * self._memory_bytes and self._free_some_memory():
                    self._measure()
            time.sleep(_MEASURE_EVERY_S)

    def _free_some_memory(self) -> bool:
        """Kill a worker that has no task, or else the largest. Returns whether there was any to kill."""
        if not (living := [worker for worker in self._workers if worker.process.is_alive()]):
            return False
        victim = max(living, key=lambda worker: (worker.state != "busy", worker.held_bytes))
        victim.kill("crowded out" if living[1:] else "too large")
        victim.process.join()
        return True
