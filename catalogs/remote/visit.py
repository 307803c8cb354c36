"""One command's view of a remote catalog: what the server says now or, if it is down, what it said last."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from catalogs.base.progress import Progress
from catalogs.remote.address import Address
from catalogs.remote.store import Shelf
from catalogs.remote.transport import BRIEF, PATIENT, NoAnswer, Patience

_CHANGE_NOTE = "change"  # on the catalog's shelf: when a part of it was last found to have changed
_LOCK = threading.Lock()

Answer = TypeVar("Answer")


@dataclass(eq=False)
class Visit:
    """Asks the server each question once, and saves the answers as notes in the cache.

    A note stands in for a server that is down, unless the catalog was seen to change after the note was confirmed.
    """

    catalog: Address
    started: float = field(default_factory=time.time)
    outage: str = ""  # why the server counts as down; it is then asked nothing more
    has_news: bool = False  # whether an answer was not in the cache, and the others have not been confirmed since
    _has_answered: bool = False
    _answers: dict[tuple[Address, str], Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_answers": {}}  # each file carries its own version

    def recall(
        self,
        address: Address,
        name: str,
        ask: Callable[[Answer | None, Patience], Answer | None],
        restore: Callable[[Any], Answer],
        is_same: Callable[[Answer, Answer], bool] = lambda earlier, now: earlier == now,
    ) -> Answer | None:
        """The answer to the question `name` about an address. An answer of None is not saved.

        `ask` is given the earlier answer, if any. `restore` makes an answer from its JSON, and `is_same` says whether
        two answers are of the same version of the catalog.
        """
        if (address, name) in self._answers:
            return self._answers[address, name]
        shelf = Shelf(address)
        try:
            confirmed, saved = shelf.note(name)
            confirmed, earlier = float(confirmed), restore(saved)
        except (TypeError, ValueError):
            confirmed, earlier = 0.0, None
        try:
            self.require_server()
            answer = ask(earlier, PATIENT if earlier is None or self._has_answered else BRIEF)
            self.require_server()  # another thread may have given up meanwhile
        except NoAnswer as failure:
            if earlier is None or confirmed < (Shelf(self.catalog).note(_CHANGE_NOTE) or 0):
                raise
            self._go_on_from_cache(failure)
            return self._answers.setdefault((address, name), earlier)
        self._has_answered = True
        if answer is not None:
            self.has_news |= answer != earlier
            if earlier is not None and not is_same(earlier, answer):
                self.record_change(self.started)
            shelf.save_note(name, [self.started, answer])
        return self._answers.setdefault((address, name), answer)

    def record_change(self, when: float) -> None:
        """Keep the notes that were confirmed before a time from standing in for the server."""
        Shelf(self.catalog).save_note(_CHANGE_NOTE, when)

    def require_server(self) -> None:
        """Raise `ServerDown` once a note has stood in for the server, whose answers could be of a later version."""
        if self.outage:
            problem = f"the cache lacks a part of {self.catalog}, whose server cannot be reached"
            raise NoAnswer(problem, self.outage, "run the same command later")

    def _go_on_from_cache(self, failure: NoAnswer) -> None:
        with _LOCK:
            if not self.outage:
                self.outage = failure.reason
                Progress().notice(
                    f"The server of {self.catalog} cannot be reached ({self.outage}), so the cached copy is used. "
                    "It may be out of date."
                )
