"""The folder that receives maps and reports. Each file is signed, so that no file of the user's is ever replaced."""

import io
import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from PIL import Image, PngImagePlugin

from catalogs.base.files import PathLike
from catalogs.base.messages import Message, Option
from catalogs.base.publishing import staged, writing_to
from catalogs.base.replacing import Claim, ResultOrigin
from indexer.derived import OTHER_INDEX, index_key, index_origin
from indexer.drawing.files import figure_stamp, stamped_key
from indexer.signature import FIGURE_NAME, SIGNATURE, is_signed
from solver.index.manifest import REPORT
from solver.index.reader import Index

PAGE = "index.html"
RECORD = "report.json"
_REMEDY = Message("give another folder with {}", Option("out"))
_TIER_ENDINGS = ("density.png", "density.fits", "statistics.png", "close-up.png")  # `plot` writes only the first
_WHOLE_FIGURES = ("solve-rate.png", "catalog-density.fits")
_PNG_HEADER_BYTES = 33  # the signature and the chunk IHDR, which must come first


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


def _stamp(png: Path, key: str) -> None:
    """Add the stamp to a PNG file without compressing its pixels again."""
    content = png.read_bytes()
    with png.open("wb") as file:
        file.write(content[:_PNG_HEADER_BYTES])
        PngImagePlugin.putchunk(file, b"tEXt", f"Comment\0{figure_stamp(key)}".encode())
        file.write(content[_PNG_HEADER_BYTES:])


def _origin_of(path: Path) -> ResultOrigin | None:
    """A picture has its own stamp, since `plot` writes nothing else. Other files go by the record beside them."""
    if not is_signed(path):
        return None
    if key := stamped_key(path):
        return ResultOrigin(key, OTHER_INDEX)
    try:
        record = json.loads(path.with_name(RECORD).read_bytes())
        return index_origin({**record, "sha256": record["index_sha256"]})
    except (OSError, ValueError, LookupError, TypeError):
        return index_origin(None)


class ReportFolder:
    """Making one makes the folder, and checks before any work that the maps, and the `page`, can be written there."""

    def __init__(self, index: Index, out: PathLike | None, force: bool, page: bool) -> None:
        self.path = index.path / REPORT
        if out is not None:
            self.path = Path(out)
        elif "converted_from" in index.manifest:  # the index lives in the cache, which is no place for results
            self.path = Path(f"{Path(index.name).name}-report")
        is_in_index = self.path.resolve() == (index.path / REPORT).resolve()  # where it belongs to whatever is built
        foreign = "was not written by sky-indexer"
        self._claim = Claim(index_key(index.manifest), _origin_of, force, any_input=is_in_index, foreign=foreign)
        endings = _TIER_ENDINGS if page else _TIER_ENDINGS[:1]
        names = [f"tier-{number:02d}-{ending}" for number in range(len(index.tiers)) for ending in endings]
        with writing_to(self.path, _REMEDY):
            self.path.mkdir(parents=True, exist_ok=True)
            for name in [PAGE, RECORD, *_WHOLE_FIGURES, *names] if page else names:
                self._claim.require(self.path / name)
            tempfile.TemporaryFile(dir=self.path).close()

    @contextmanager
    def drafting(self) -> Iterator[Path]:
        """Yield an empty folder, and move its files to this one if the rule for replacing allows it for all.

        A new page also removes the figures of an earlier one.
        """
        with writing_to(self.path, _REMEDY), staged(self.path.absolute() / PAGE, wait=True) as staging:
            staging.draft.mkdir()
            yield staging.draft
            for path in staging.draft.iterdir():
                self._claim.require(self.path / path.name)
                if path.suffix == ".png":
                    _stamp(path, self._claim.key)
            earlier = replace(self._claim, any_input=self._claim.any_input or self._claim.force)
            figures = [
                path for path in self.path.iterdir() if re.fullmatch(FIGURE_NAME, path.name) and earlier.owns(path)
            ]
            staging.publish_beside(earlier=figures if (staging.draft / PAGE).exists() else [])
