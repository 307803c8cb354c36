"""Progress on stderr: bars on a terminal, and an occasional line in a log."""

import sys
import time
from typing import Any, Self

from catalogs.base.messages import worded
from catalogs.base.progress import Progress
from indexer.cli.terms import flag_terms

_LOG_SECONDS = 10


class Bars(Progress):
    def __init__(self) -> None:
        super().__init__()
        self._display: Any = None
        self._tasks: dict[str, Any] = {}
        self._logged = time.monotonic()

    def __enter__(self) -> Self:
        if sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            columns = [progress.TextColumn("{task.description}", markup=False), progress.BarColumn()]
            columns += [progress.TaskProgressColumn(), progress.TimeRemainingColumn(elapsed_when_finished=True)]
            self._display = progress.Progress(*columns, console=Console(stderr=True), refresh_per_second=4)
            self._display.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._display:
            self._display.stop()

    def notice(self, text: str) -> None:
        super().notice(worded(text, flag_terms))

    def update(self, step: str, done: float, total: float) -> None:
        if self._display:
            if step not in self._tasks:
                self._tasks[step] = self._display.add_task(step)
            self._display.update(self._tasks[step], completed=done, total=max(total, 1))
        elif step not in self._tasks or time.monotonic() > self._logged + _LOG_SECONDS:
            print(
                f"{step}: {min(done / max(total, 1), 1):.0%}" if step in self._tasks else f"{step}...", file=sys.stderr
            )
            self._tasks[step] = None
            self._logged = time.monotonic()
