"""How a build tells its caller what it is doing."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")


class Progress:
    """Prints notices and keeps time. The command line's subclass also draws bars."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    def notice(self, text: str) -> None:
        print(text, file=sys.stderr)

    def update(self, step: str, done: float, total: float) -> None:
        """Report that a step has got this far."""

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
