"""Read the bytes of a picture from a stream that may be unpacking them, within limits."""

import io
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np

from catalogs.base.errors import InputError

# The largest picture allowed, in three colours of 32 bits, fits with room to spare.
MAX_BYTES = 4 << 30
# A compressed JPEG, PNG, TIFF or RAW file is unpacked in memory.
MAX_UNPACKED_BYTES = 1 << 30
_CHUNK_BYTES = 1 << 24


def read_exactly(stream: BinaryIO, count: int, path: Path) -> np.ndarray:
    """The next `count` bytes."""
    if count > MAX_BYTES:
        raise InputError(f"{path} declares {count:,} bytes, over the limit of {MAX_BYTES >> 30} GB; bin or crop it")
    data = np.empty(count, np.uint8)
    filled = 0
    while filled < count:
        got = cast(io.BufferedIOBase, stream).readinto(data[filled : filled + _CHUNK_BYTES].data)
        if not got:
            raise InputError(f"{path} is cut short: it has {filled:,} of {count:,} bytes of pixels; copy it again")
        filled += got
    return data


def seekable(stream: BinaryIO, path: Path) -> BinaryIO:
    """The same content from its start, in a form where seeking is cheap."""
    stream.seek(0)
    if isinstance(getattr(stream, "raw", None), io.FileIO):
        return stream
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        content.write(chunk)
        if content.tell() > MAX_UNPACKED_BYTES:
            raise InputError(f"{path} unpacks to more than {MAX_UNPACKED_BYTES >> 30} GB; unpack it first")
    content.seek(0)
    return content
