"""Choose a source list's position and brightness columns by their names."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Option

Brightness = Literal["flux", "magnitude"]

# In order of preference, in lower case without punctuation; "?" stands for x or y. Windowed centroids are the best.
POSITIONS = (
    *("?", "?winimage", "?image", "?psfimage", "?centroid", "?center", "?centre", "?fit", "?cen", "?pos"),
    *("?pix", "?pixel", "?px", "?coord", "centroid?", "center?", "pixel?", "pos?", "field?", "image?", "?peak"),
    *("slotcentroid?", "basesdsscentroid?", "?win", "?modelimage", "?imagedbl"),
)
# Total brightness first: a peak value saturates.
RANKS = (
    *("flux", "mag", "magnitude", "fluxauto", "magauto", "fluxbest", "magbest", "fluxpsf", "magpsf", "fluxfit"),
    *("psfflux", "slotpsffluxinstflux", "basepsffluxinstflux", "apertotalflux", "apertotalabmag"),
    *("kronflux", "segmentflux", "aperturesum", "fluxiso", "magiso", "fluxaper", "magaper"),
    *("intensity", "brightness", "counts", "signal", "sum", "adu", "snr", "peak", "peakvalue", "amplitude", "f"),
)
# Names, as `plain` gives them, that are a magnitude without saying "mag": m, m_inst, m_F814W or F555W_VEGA.
_SHORT_MAGNITUDE = re.compile(r"m(inst|psf|ap|aper)?\d?|m?f\d{3,4}(w2?|m|n|lp)(vega|ab|inst)?")
# A letter may be a band, or a radius, a counter or an axis. So its values must look like magnitudes.
_BAND = re.compile(r"(m_?)?([BVRIGJHK]|Ks|[griz])|m_?[bvjhk]")
_NOT_BRIGHTNESS = re.compile(r"err|sig(?!nal)|unc|ivar|radius|flag|lim|zero|sky|back|bkg|^e_|^d(mag|flux)|[^i]_e$")
# Pairs of columns that describe a source's shape, its errors or a first estimate, and so are no rival positions.
_NOT_POSITION = re.compile(r"err|sig|unc|fwhm|min|max|bbox|peak|init|shift|flag|world|xx|xy")
_UNIT = re.compile(r"[(\[].*[)\]]")


def plain(name: str) -> str:
    """A column's name without case, punctuation or a unit in brackets."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", name).lower())


def position_columns(names: Sequence[str], path: Path) -> list[tuple[str, str, str]]:
    """The x and y columns and their shared prefix (the "nuv" of NUV_X_IMAGE). Several, if prefixes alone differ."""
    keys = [plain(name) for name in names]
    # After a prefix, a bare x is as likely to be on the detector or the sky, so it comes last.
    choices = [(False, pattern) for pattern in POSITIONS] + [(True, pattern) for pattern in (*POSITIONS[1:], "?")]
    for prefixed, pattern in choices:
        x, y = pattern.replace("?", "x"), pattern.replace("?", "y")
        pairs = []
        for name, key in zip(names, keys, strict=True):
            prefix = key.removesuffix(x)
            if key.endswith(x) and prefix + y in keys and (_is_prefix(prefix, name) if prefixed else not prefix):
                if keys.count(key) > 1 or keys.count(prefix + y) > 1:
                    raise InputError(
                        f"{path} has two pairs of columns called like {name!r}",
                        Message("choose with {}", Option("columns")),
                    )
                pairs.append((name, names[keys.index(prefix + y)], prefix))
        if pairs:
            return pairs
    return []


def paired_columns(names: Sequence[str]) -> list[tuple[str, str]]:
    """Every two columns that may be a position, because their names differ only in an x and a y."""
    return [
        (name, other)
        for name in names
        if not _NOT_POSITION.search(name.lower())
        for letter in re.finditer("[xX]", name)
        if (other := name[: letter.start()] + {"x": "y", "X": "Y"}[letter[0]] + name[letter.end() :]) in names
    ]


def rank_column(names: Sequence[str], prefix: str) -> str | None:
    """The column that best measures brightness, preferring those that share the positions' prefix."""
    usable = [name for name in names if not _NOT_BRIGHTNESS.search(name.lower())]
    for wanted in [prefix + rank for rank in RANKS] + list(RANKS):
        for name in usable:
            if plain(name) == wanted:
                return name
    named = [name for name in usable if brightness_kind(name)]
    return min(named, key=lambda name: bool(_SHORT_MAGNITUDE.fullmatch(plain(name))), default=None)


def band_columns(names: Sequence[str]) -> list[str]:
    """The columns that are named like a photometric band."""
    return [name for name in names if _BAND.fullmatch(_UNIT.sub("", name).strip())]


def brightness_kind(name: str) -> Brightness | None:
    """Whether a column's name says that it holds fluxes or magnitudes."""
    key = plain(name).replace("image", "")
    if "mag" in key or _SHORT_MAGNITUDE.fullmatch(key):
        return "magnitude"
    return "flux" if "flux" in key or key in RANKS else None


def _is_prefix(prefix: str, name: str) -> bool:
    """Whether `prefix` is a word of its own in `name`, unlike the "flu" of "flux"."""
    return bool(prefix) and any(plain(name[: gap.start()]) == prefix for gap in re.finditer(r"[\W_]", name))
