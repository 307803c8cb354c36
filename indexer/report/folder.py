"""The folder that receives maps and reports. Each file is signed, so that no file of the user's is ever replaced."""

import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from PIL import Image, PngImagePlugin

from catalogs.base.errors import InputError
from catalogs.base.files import replacing
from indexer.signature import SIGNATURE, is_signed
from solver.index.manifest import REPORT
from solver.index.reader import Index

_REMEDY = "give another folder with --out"
_DRAWN = re.compile(r"(tier-\d\d-(density|statistics|close-up)|solve-rate|catalog-density)\.(png|fits)")


def png_bytes(image: Image.Image) -> bytes:
    """A signed PNG of 256 colours, which is a third of the size and quicker to compress."""
    notes, buffer = PngImagePlugin.PngInfo(), io.BytesIO()
    notes.add_text("Software", SIGNATURE)
    reduced = image.quantize(256, Image.Quantize.FASTOCTREE)
    # Each colour is the mean of those that it stands for, which would leave the background slightly grey.
    reduced.putpalette([255 if level > 252 else level for level in reduced.getpalette() or []])
    reduced.save(buffer, "PNG", pnginfo=notes, compress_level=4)
    return buffer.getvalue()


def default_folder(index: Index) -> Path:
    """A converted index lives in the cache, which is no place for results."""
    return Path(f"{Path(index.name).name}-report") if "converted_from" in index.manifest else index.path / REPORT


class Folder:
    """Remembers what has been written to it."""

    def __init__(self, path: Path, first: str) -> None:
        """`first` names the file that is most likely to be in the way, so that this is known before any work."""
        self.path = path
        self.written: list[Path] = []
        with self._explained():
            path.mkdir(parents=True, exist_ok=True)
            self._require_free(path / first)
            tempfile.TemporaryFile(dir=path).close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"cannot write to {self.path} ({error.strerror or error}); {_REMEDY}") from error

    @staticmethod
    def _require_free(path: Path) -> None:
        if (path.exists() or path.is_symlink()) and not is_signed(path):
            raise InputError(f"{path} was not written by sky-indexer, so it is left alone; move it, or {_REMEDY}")

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        with self._explained():
            self._require_free(self.path / name)
            with replacing(self.path / name) as scratch:
                yield scratch
        self.written.append(self.path / name)

    def write(self, name: str, data: bytes) -> None:
        with self.writing(name) as scratch:
            scratch.write_bytes(data)

    def remove_stale(self) -> None:
        """Remove the figures of an earlier report that this one has no counterpart of."""
        with self._explained():
            for path in self.path.iterdir():
                if _DRAWN.fullmatch(path.name) and path not in self.written and is_signed(path):
                    path.unlink()
