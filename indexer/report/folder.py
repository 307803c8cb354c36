"""The folder that receives maps and reports. Each file is signed, so that no file of the user's is ever replaced."""

import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from PIL import Image, PngImagePlugin

from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from catalogs.base.messages import Message, Option
from catalogs.base.publishing import staged, writing_to
from indexer.signature import SIGNATURE, is_signed
from solver.index.manifest import REPORT
from solver.index.reader import Index

PAGE = "index.html"
RECORD = "report.json"
_REMEDY = Message("give another folder with {}", Option("out"))
_FIGURE = re.compile(r"(tier-\d\d-(density|statistics|close-up)|solve-rate|catalog-density)\.(png|fits)")


def png_bytes(image: Image.Image) -> bytes:
    """A signed PNG of 256 colours, which is a third of the size and quicker to compress."""
    notes = PngImagePlugin.PngInfo()
    notes.add_text("Software", SIGNATURE)
    reduced = image.quantize(256, Image.Quantize.FASTOCTREE)
    # Each colour is the mean of those that it stands for, which would leave the background slightly grey.
    reduced.putpalette([255 if level > 252 else level for level in reduced.getpalette() or []])
    buffer = io.BytesIO()
    reduced.save(buffer, "PNG", pnginfo=notes, compress_level=4)
    return buffer.getvalue()


def _require_free(path: Path) -> None:
    if (path.exists() or path.is_symlink()) and not is_signed(path):
        raise InputError(
            f"{path} was not written by sky-indexer, so it is left alone", Message("move it, or {}", _REMEDY)
        )


def output_folder(index: Index, out: PathLike | None, first: str) -> Path:
    """Make the folder, and check before any work that the file `first` can be written there."""
    folder = index.path / REPORT
    if out is not None:
        folder = Path(out)
    elif "converted_from" in index.manifest:  # the index lives in the cache, which is no place for results
        folder = Path(f"{Path(index.name).name}-report")
    with writing_to(folder, _REMEDY):
        folder.mkdir(parents=True, exist_ok=True)
        _require_free(folder / first)
        tempfile.TemporaryFile(dir=folder).close()
    return folder


@contextmanager
def draft_for(folder: Path) -> Iterator[Path]:
    """Yield an empty folder, and move its files to `folder` if none would replace a file of the user's.

    A new page also removes the figures of an earlier one.
    """
    with writing_to(folder, _REMEDY), staged(folder.absolute() / PAGE, wait=True) as staging:
        staging.draft.mkdir()
        yield staging.draft
        for path in staging.draft.iterdir():
            _require_free(folder / path.name)
        figures = [path for path in folder.iterdir() if _FIGURE.fullmatch(path.name) and is_signed(path)]
        staging.publish_beside(earlier=figures if (staging.draft / PAGE).exists() else [])
