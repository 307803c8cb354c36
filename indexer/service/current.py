"""Follow the indices on disk, so that one can be rebuilt or copied over while the service runs."""

import os
import pickle
import threading
from contextlib import suppress
from http import HTTPStatus

from catalogs.base.errors import InputError
from indexer.service.answers import RefusedRequest
from solver.index.watch import FileStamp, stamp_of
from solver.solver import Solver

DiskState = dict[str, FileStamp | None]


def index_changed(remedy: str = "send the file again when the copy is complete") -> RefusedRequest:
    return RefusedRequest(HTTPStatus.SERVICE_UNAVAILABLE, f"the index has changed on disk; {remedy}", "index_changed")


class CurrentSolver:
    """A solver that is opened again when the files of its indices change. Another process gets one of its own."""

    def __init__(self, solver: Solver) -> None:
        self._pickled = pickle.dumps(solver)  # which is the paths that it was given
        self._folders = [index.path.absolute() for index in solver.indices]
        self._lock = threading.Lock()
        self._opened_at: DiskState | None = None
        self._solver: Solver | None = solver

    def __getstate__(self) -> dict[str, object]:
        return {"_pickled": self._pickled, "_folders": self._folders}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock(), _opened_at=None, _solver=None)

    def disk_state(self) -> DiskState:
        """It differs after any file of an index has been written, added or removed."""
        state: DiskState = {}
        for folder in self._folders:
            with suppress(OSError), os.scandir(folder) as entries:
                state |= {entry.path: stamp_of(entry.path) for entry in entries if entry.is_file()}
        return state

    def get(self) -> Solver:
        """The solver of the indices on disk if those are whole, or else the last one if its files are intact.

        Raises `RefusedRequest` if there is neither.
        """
        with self._lock:
            if (state := self.disk_state()) != self._opened_at:
                with suppress(InputError, OSError):
                    self._solver = pickle.loads(self._pickled)
                    self._folders = [index.path for index in self._solver.indices]  # a conversion may have moved
                    self._opened_at = state
            if self._solver is None:
                raise index_changed()
            if state != self._opened_at:
                try:
                    self._solver.require_same_indices()
                except (InputError, OSError):
                    raise index_changed() from None
            return self._solver
