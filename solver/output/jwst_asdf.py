"""The ASDF extension of a Webb file: a tree that holds the gwcs, and a second copy of the headers' values."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits

from catalogs.base.errors import InputError, import_extra
from catalogs.fits.cards import card_number
from solver.camera.keywords import PRIMARY, SIP_TERMS, axis_term
from solver.camera.mapping import EXACT_PX, CameraModel
from solver.output.jwst_header import Attitude
from solver.output.solved_header import EARLIER_FIT
from solver.results import Solution

_GWCS_TAG = "tag:stsci.edu:gwcs/wcs-"
_IN_THE_FILE = "fits:"  # starts the source of an array that is another HDU
# Where the tree's `meta` repeats the cards of the pointing.
_PLACES = {
    **{keyword: ("wcsinfo", keyword.lower()) for keyword in ("RA_REF", "DEC_REF", "ROLL_REF", "S_REGION")},
    **{keyword: ("pointing", keyword.lower()) for keyword in ("RA_V1", "DEC_V1", "PA_V3")},
    "PA_APER": ("aperture", "position_angle"),
}


@contextmanager
def _refusing(problem: str) -> Iterator[None]:
    """asdf, its validators and astropy's models have many ways to fail."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        remedy = "update the packages gwcs and asdf if the file is newer than they are, or else use the .wcs file"
        raise InputError(problem, remedy) from error


class AsdfExtension:
    """The tree of one file. `correct` changes its gwcs, and `hdu` gives it back with the values of a solved header."""

    def __init__(self, content: bytes) -> None:
        purpose = "correcting the gwcs in its ASDF extension"
        self._asdf = import_extra("asdf", "jwst", purpose)
        import_extra("gwcs", "jwst", purpose)
        self.attitude: Attitude | None = None
        with _refusing("the gwcs and the other contents of its ASDF extension cannot be read"):
            plain = self._asdf.util.load_yaml(io.BytesIO(content), tagged=True)
            self._has_gwcs = self._check(plain)
            self._file = self._asdf.open(io.BytesIO(content))
            _keep_links(self._file.tree, plain, set())
            self._meta = self._file.tree.get("meta", {})

    def _check(self, plain: Any) -> bool:
        """Whether the unconverted tree has a gwcs. One that would make asdf open another file or a URL is refused."""
        nodes = [node for node in self._asdf.treeutil.iter_tree(plain) if isinstance(node, Mapping)]
        if any("$ref" in node or not (_source(node) or _IN_THE_FILE).startswith(_IN_THE_FILE) for node in nodes):
            raise InputError("its ASDF extension refers to other files", "use the .wcs file")
        systems = [node for node in nodes if _tag(node).startswith(_GWCS_TAG)]
        if any(node is not plain.get("meta", {}).get("wcs") for node in systems):
            raise InputError("its ASDF extension has a gwcs that is not the picture's", "use the .wcs file")
        return bool(systems)

    def complete(self, header: fits.Header) -> None:
        """Give a header the cards of the pointing that only the tree has."""
        for keyword, (section, name) in _PLACES.items():
            if keyword not in header and isinstance(value := self._meta.get(section, {}).get(name), str | float):
                header[keyword] = value

    def correct(self, solution: Solution, header: fits.Header) -> Solution:
        """Correct any gwcs, given the picture's old header. Returns the solution for the cards that go with it."""
        if not self._has_gwcs:
            return solution
        from solver.output.jwst_gwcs import corrected_gwcs

        with _refusing("the gwcs in its ASDF extension cannot be corrected"):
            info = self._meta.get("wcsinfo", {})
            reference = np.array([card_number(header.get(key, info.get(key.lower()))) for key in ("V2_REF", "V3_REF")])
            # A program that cuts out a part moves CRPIX, but leaves the tree as it was.
            origin = [card_number(info.get(key.lower())) - card_number(header.get(key)) for key in ("CRPIX1", "CRPIX2")]
            corrected = corrected_gwcs(self._meta["wcs"], solution, reference, np.nan_to_num(origin))
        self._meta["wcs"], self.attitude = corrected.wcs, corrected.attitude
        return replace(solution, camera=corrected.camera)

    def hdu(self, header: fits.Header, camera: CameraModel) -> tuple[fits.Header, bytes]:
        """The header and the data of the extension, if its gwcs reads back as the `camera` of the solved `header`."""
        content = io.BytesIO()
        with _refusing("its ASDF extension cannot be written with the corrected gwcs"):
            self._take_values(header)
            self._file.write_to(content)
            if self._has_gwcs:
                from solver.output.jwst_gwcs import GwcsCamera

                wcs = self._asdf.open(io.BytesIO(content.getvalue()))["meta"]["wcs"]
                if not (miss_px := GwcsCamera(wcs, camera.width, camera.height).miss_px(camera)) <= EXACT_PX:
                    raise InputError(f"its gwcs would lie {miss_px:.3g} pixels from its cards", "use the .wcs file")
        data = content.getvalue()
        table = fits.BinTableHDU.from_columns([fits.Column("ASDF_METADATA", f"{len(data)}B")], nrows=1, name="ASDF")
        return table.header, data

    def _take_values(self, header: fits.Header) -> None:
        """stdatamodels lays the cards over the tree, so it would save again any old term that the tree kept."""
        tree = self._file.tree
        tree.pop("_fits_hash", None)  # with which it would trust the tree alone
        tree.get("extra_fits", {}).get(header.get("EXTNAME"), {}).pop("header", None)
        if (info := self._meta.get("wcsinfo")) is not None:
            for name in [name for name in info if _is_wcs_keyword(name.upper())]:
                del info[name]
            info.update({keyword.lower(): value for keyword, value in header.items() if _is_wcs_keyword(keyword)})
        for keyword, (section, name) in _PLACES.items():
            if keyword in header:
                self._meta.setdefault(section, {})[name] = header[keyword]
            else:
                self._meta.get(section, {}).pop(name, None)


def _is_wcs_keyword(keyword: str) -> bool:
    term = axis_term(keyword)
    return bool((term and term.letter == PRIMARY) or SIP_TERMS.fullmatch(keyword) or EARLIER_FIT.fullmatch(keyword))


def _tag(node: object) -> str:
    return getattr(node, "_tag", None) or ""


def _source(node: object) -> str:
    """Where an unconverted array has its values, if that is outside the extension."""
    source = node.get("source") if isinstance(node, Mapping) and "/ndarray-" in _tag(node) else None
    return source if isinstance(source, str) else ""


def _keep_links(tree: Any, plain: Any, seen: set[int]) -> None:
    """Put back the unconverted arrays that stand for other HDUs, which asdf cannot load in order to write them."""
    if not isinstance(tree, dict | list) or id(tree) in seen:
        return
    seen.add(id(tree))
    for key in plain.keys() & tree.keys() if isinstance(tree, dict) else range(len(tree)):
        if _source(plain[key]):
            tree[key] = plain[key]
        else:
            _keep_links(tree[key], plain[key], seen)
