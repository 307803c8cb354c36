"""Arithmetic on ranges of bytes."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

LONGEST_REQUEST_BYTES = 16 << 20  # a failure or a kill loses at most this much per connection
_LONGEST_GAP_BYTES = 256 << 10  # about what a line carries while one more request waits for its answer
_MOST_GAP_SHARE = 1 / 8  # of the wanted bytes that follow the gap


class Span(NamedTuple):
    """The bytes from `start` up to, but not including, `end`."""

    start: int
    end: int

    @property
    def length(self) -> int:
        return self.end - self.start


def merged(spans: Iterable[Span], bridge_gaps: bool = False) -> list[Span]:
    """The same bytes as sorted spans that do not touch. With `bridge_gaps`, also those of gaps that are small."""
    result: list[Span] = []
    for span in sorted(span for span in spans if span.length > 0):
        gap = min(_LONGEST_GAP_BYTES, span.length * _MOST_GAP_SHARE) if bridge_gaps else 0
        if result and span.start - result[-1].end <= gap:
            result[-1] = Span(result[-1].start, max(span.end, result[-1].end))
        else:
            result.append(span)
    return result


def without(wanted: Iterable[Span], held: Iterable[Span]) -> Iterator[Span]:
    """The wanted bytes that are not held."""
    ahead = merged(held)[::-1]
    for start, end in merged(wanted):
        while ahead and ahead[-1].start < end:
            if ahead[-1].start > start:
                yield Span(start, ahead[-1].start)
            start = max(start, ahead[-1].end)
            if start >= end:
                break
            ahead.pop()
        if start < end:
            yield Span(start, end)


def as_requests(spans: Iterable[Span]) -> list[Span]:
    """Join close neighbours, and split what is too long for one request."""
    return [
        Span(at, min(at + LONGEST_REQUEST_BYTES, end))
        for start, end in merged(spans, bridge_gaps=True)
        for at in range(start, end, LONGEST_REQUEST_BYTES)
    ]
