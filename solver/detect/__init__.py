"""Find the stars in a picture."""

from collections.abc import Iterator

from solver.detect.prepare import prepare
from solver.detect.pyramid import Pyramid
from solver.detect.rank import Ranking, ranked
from solver.inputs import Picture

__all__ = ["Ranking", "rankings"]


def rankings(picture: Picture) -> Iterator[Ranking]:
    frame = prepare(picture.pixels, mosaic=picture.mosaic)
    pyramid = Pyramid.of(frame.image, frame.quantum)
    if pyramid.is_negative():
        pyramid = pyramid.negated()
    finest = pyramid.first_level_within(8_000_000)
    yield ranked("stars", pyramid.sources(finest), frame.spikes)
