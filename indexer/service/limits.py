"""The bounds on what clients can make the service hold or do."""

import math
from dataclasses import dataclass

from catalogs.base.ceiling import Ceiling
from catalogs.base.errors import InputError
from catalogs.base.wording import size_text

MAX_CONNECTIONS = 128  # besides one for each place in the queue
MAX_FIELD_BYTES = 4 * 10**6  # of an upload's text, which holds a list of about 80,000 positions
MAX_SHORT_BODY_BYTES = 16_000  # of a request that carries no upload
MAX_SILENCE_S = 10.0
_UNPACKED_BYTES_PER_PIXEL = 4  # a compressed file may hold the largest picture as 32-bit numbers


@dataclass(frozen=True)
class ServiceLimits:
    """Making one raises `InputError` for a value that is out of range."""

    threads: int = 2  # jobs that are solved at once
    queue: int = 32  # further jobs that may be arriving or waiting
    upload_bytes: int = 250 * 10**6
    pixels: int = 120 * 10**6
    timeout_s: float = 60.0  # the longest search that a client may ask for
    transfer_s: float = 120.0  # for one upload or download
    results: int = 256
    stored_bytes: int = 2 * 10**9

    def __post_init__(self) -> None:
        for option, seconds in (("--max-timeout", self.timeout_s), ("--transfer-timeout", self.transfer_s)):
            if not 0 < seconds < math.inf:
                raise InputError(f"{option} is {seconds}", "give a positive number of seconds")
        if self.stored_bytes < self.upload_bytes:
            raise InputError(
                f"--max-stored is {size_text(self.stored_bytes)}, which cannot hold one upload of "
                f"{size_text(self.upload_bytes)}",
                "raise it, or lower --max-upload",
            )

    @property
    def silence_s(self) -> float:
        """How long a client may send nothing while the service waits for it."""
        return min(MAX_SILENCE_S, self.transfer_s)

    @property
    def ceiling(self) -> Ceiling:
        return Ceiling(self.pixels, max(self.upload_bytes, _UNPACKED_BYTES_PER_PIXEL * self.pixels))
