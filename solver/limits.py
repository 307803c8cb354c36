"""The ranges outside which a value is a mistake."""

MAX_FRAME_PX = 10_000_000  # wider than any mosaic camera; a larger coordinate is not a pixel
EPOCH_RANGE = (1800.0, 2200.0)  # any other year is a placeholder or a mistake
MAX_POINTING_ERROR_ARCSEC = 36_000.0
MAX_PIXEL_ASPECT = 16.0  # the most that cameras bin along one axis
MAX_ORDER = 7  # of a distortion: the highest that TPV can hold
