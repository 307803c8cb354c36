"""Run independent tasks on this machine's threads or on a dask cluster."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Protocol, TypeVar

from catalogs.base.errors import InputError, import_extra
from catalogs.base.messages import Message, Option
from catalogs.base.threads import on_threads

Result = TypeVar("Result")
_CONNECT_SECONDS = 10
_WAIT_FOR_WORKERS_SECONDS = 120


class Runner(Protocol):
    def __call__(self, task: Callable[..., Result], jobs: Iterable[tuple[Any, ...]]) -> Iterator[Result]:
        """Yield `task(*job)` for every job, in any order. A task may run twice, so it must be repeatable."""


@contextmanager
def started_runner(threads: int, scheduler: str | None) -> Iterator[Runner]:
    """Threads; or the cluster at an address; or for "local", a new cluster of one process per thread."""
    if scheduler is None:
        yield partial(on_threads, threads=threads, ahead=math.inf)
        return
    distributed = import_extra("distributed", "dask", "a build with a scheduler")
    with ExitStack() as stack:
        address: Any = scheduler
        if scheduler == "local":
            options = {
                "host": "127.0.0.1",
                "dashboard_address": "127.0.0.1:0",
                "scheduler_kwargs": {"dashboard": False},
                "silence_logs": logging.ERROR,
                "memory_limit": 0,
            }
            address = stack.enter_context(distributed.LocalCluster(n_workers=threads, threads_per_worker=1, **options))
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
            client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS_SECONDS)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no dask scheduler with workers answers at {scheduler} ({error})",
                Message("start `dask scheduler` and `dask worker`, or use {}", Option("scheduler", "local")),
            ) from None

        def run(task: Callable[..., Result], jobs: Iterable[tuple[Any, ...]]) -> Iterator[Result]:
            futures = [client.submit(task, *job, pure=False) for job in jobs]
            for _, result in distributed.as_completed(futures, loop=client.loop, with_results=True):
                yield result

        yield run
