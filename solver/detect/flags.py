"""Find the few pixels of a row that pass a test.

A loop that acts on each such pixel cannot be vectorised. So one loop only sets a flag for each pixel, and the flags are
then skipped 64 at a time, and then eight at a time.
"""

from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel

_FLAGS_PER_WORD = 8
_WORDS_PER_GROUP = 8


class RowFlags(NamedTuple):
    """Work space for one row."""

    pixels: np.ndarray  # a flag for each pixel
    words: np.ndarray  # the same memory, as words of eight flags
    places: np.ndarray  # the numbers of the flagged pixels


def row_flags(width: int) -> RowFlags:
    words = np.zeros((width // (_FLAGS_PER_WORD * _WORDS_PER_GROUP) + 1) * _WORDS_PER_GROUP, np.int64)
    return RowFlags(words.view(np.uint8), words, np.empty(words.nbytes, np.int64))


@hot_kernel
def list_flagged(flags: RowFlags) -> int:
    """Fill in `flags.places`, and return how many there are."""
    count = 0
    for group in range(len(flags.words) // _WORDS_PER_GROUP):
        any_flag = 0
        for k in range(_WORDS_PER_GROUP):
            any_flag |= flags.words[group * _WORDS_PER_GROUP + k]
        if any_flag == 0:
            continue
        for word in range(group * _WORDS_PER_GROUP, (group + 1) * _WORDS_PER_GROUP):
            if flags.words[word] != 0:
                for k in range(_FLAGS_PER_WORD):
                    at = word * _FLAGS_PER_WORD + k
                    flags.places[count] = at
                    count += flags.pixels[at]
    return count
