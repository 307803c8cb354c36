"""Which flags of a data-quality extension mark a pixel that is not to be used."""

import numpy as np

from solver.notices import Notice

# A warm pixel (64) is nearly normal, and saturation (256, 2048) marks the cores of the very stars that are wanted.
_HST_BAD = 0xFFFF & ~(64 | 256 | 2048)
# DO_NOT_USE, OUTLIER and NON_SCIENCE. The other flags are remarks: a jump is already left out of the ramp's fit.
_JWST_BAD = 1 | 16 | 512
_BAD_BITS = {"HST": _HST_BAD, "JWST": _JWST_BAD}
_MOST_BAD_SHARE = 0.9  # an array that flags more than this must use another convention


def bad_pixels(flags: np.ndarray, telescope: object, notices: list[str]) -> np.ndarray | None:
    """A mask of the bad pixels. For a telescope whose flags are not known, that is every pixel with a flag."""
    bits = _BAD_BITS.get(str(telescope).strip().upper(), -1)
    with np.errstate(invalid="ignore"):
        bad = (np.ma.filled(flags, 0).astype(np.int64) & bits) != 0
    if bad.mean() > _MOST_BAD_SHARE:
        text = "the data-quality extension flags {:.0%} of the pixels, and is not used"
        notices.append(Notice("quality_unused", text, float(bad.mean())))
        return None
    return bad
