"""How a long job tells its caller what it is doing."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")


class Progress:
    """Receives the news of a long job. To show it in your own way, pass an instance of a subclass as `progress`."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    def notice(self, text: str) -> None:
        """Tell the user some `text`, by default on stderr."""
        print(text, file=sys.stderr)

    def update(self, step: str, done: float, total: float) -> None:
        """Called when the named `step` has finished `done` of its `total` work. By default it does nothing."""

    def counted(self, step: str, items: Iterable[Item], total: int, done: int = 0) -> Iterator[Item]:
        self.update(step, done, total)
        for count, item in enumerate(items, done + 1):
            self.update(step, count, total)
            yield item

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[stage] = round(self.seconds.get(stage, 0) + time.perf_counter() - started, 3)
