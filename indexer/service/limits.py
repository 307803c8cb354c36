"""The bounds on what clients can make the service hold or do."""

import math
from dataclasses import dataclass, replace

from catalogs.base.ceiling import Ceiling
from catalogs.base.errors import InputError
from catalogs.base.wording import size_text

MAX_CONNECTIONS = 128  # besides one for each place in the queue
MAX_FIELD_BYTES = 4 * 10**6  # of an upload's text, which holds a list of about 80,000 positions
MAX_SHORT_BODY_BYTES = 16_000  # of a request that carries no upload
MAX_SILENCE_S = 10.0
MAX_READING_S = 600.0  # for all of a job but its search; a decoder that takes longer is stuck
_UNPACKED_BYTES_PER_PIXEL = 4  # a compressed file may hold the largest picture as 32-bit numbers
LEAST_MEMORY_BYTES = 500 * 10**6  # the service and one worker, with room for a picture of a few megapixels
# Shares of the memory: for the text of the forms that are arriving, and again for the answers that are kept.
_TEXT_SHARE = 1 / 32
# If the service's folder is in memory: for the uploads that wait, and again for the files of finished jobs.
_FILE_SHARE = 1 / 8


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
    memory_bytes: int = 4 * 10**9  # of all the service's processes together
    waiting_bytes: float = math.inf  # of the uploads of all the jobs that have not finished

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

    def with_files_in_memory(self) -> "ServiceLimits":
        """The limits if the service's folder takes up memory. The files' part of that is taken from the processes."""
        waiting_bytes = int(_FILE_SHARE * self.memory_bytes)
        stored_bytes = min(self.stored_bytes, waiting_bytes)
        return replace(
            self,
            upload_bytes=min(self.upload_bytes, waiting_bytes),
            waiting_bytes=waiting_bytes,
            stored_bytes=stored_bytes,
            memory_bytes=self.memory_bytes - waiting_bytes - stored_bytes,
        )

    @property
    def text_bytes(self) -> int:
        """The most memory for the text of all the forms that are arriving, and the most for all the kept answers."""
        return int(_TEXT_SHARE * self.memory_bytes)

    @property
    def silence_s(self) -> float:
        """How long a client may send nothing while the service waits for it."""
        return min(MAX_SILENCE_S, self.transfer_s)

    @property
    def ceiling(self) -> Ceiling:
        return Ceiling(self.pixels, max(self.upload_bytes, _UNPACKED_BYTES_PER_PIXEL * self.pixels))
