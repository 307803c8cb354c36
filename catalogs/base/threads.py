"""Run independent jobs on threads."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")


def on_threads(
    task: Callable[..., Result],
    jobs: Iterable[tuple[Any, ...]],
    threads: int,
    ahead: float | None = None,
    ended: threading.Event | None = None,
) -> Generator[Result, None, None]:
    """Yield `task(*job)` for every job, in order. An error, or closing the generator, cancels the jobs that wait.

    Only `ahead` jobs are drawn beyond the one that is awaited, by default one for each thread, so large jobs and
    results hold bounded memory. Give infinity for small ones of uneven cost: a slow job then leaves no thread idle.
    `ended` is set before the running jobs are waited for, so that long ones can give up.
    """
    pool = ThreadPoolExecutor(threads)
    started: deque[Future[Result]] = deque()
    try:
        for job in jobs:
            started.append(pool.submit(task, *job))
            if len(started) > (ahead or threads):
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
    finally:
        if ended:
            ended.set()
        pool.shutdown(cancel_futures=True)
