"""Read what a user brings to be solved: a picture or a source list, told apart by content. Loads no Numba."""

from solver.inputs.hints import HeaderHints
from solver.inputs.picture import Picture, picture_from_array
from solver.inputs.reading import Frame, read_exposure, read_input
from solver.inputs.source_list import SourceList

__all__ = ["Frame", "HeaderHints", "Picture", "SourceList", "picture_from_array", "read_exposure", "read_input"]
