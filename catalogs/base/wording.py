"""Numbers as a reader would say them."""

import math
from collections.abc import Sequence

PATTERN_NOUNS = {3: "triangle", 4: "quad", 5: "quint"}  # by the number of stars


def rounded(value: float, figures: int = 3) -> str:
    """A few significant figures, never with an exponent."""
    if value == 0:
        return "0"
    decimals = figures - 1 - math.floor(math.log10(abs(value)))
    text = f"{round(value, decimals):,.{max(decimals, 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def angle(degrees: float, figures: int = 3) -> str:
    for factor, sign, next_sign in ((3600, "″", "′"), (60, "′", "°")):
        if degrees * factor < 60:
            text = rounded(degrees * factor, figures)
            return "1" + next_sign if text == "60" else text + sign
    return rounded(degrees, figures) + "°"


def area(deg2: float) -> str:
    return f"{rounded(deg2)} deg²" if deg2 >= 0.1 else f"{rounded(deg2 * 3600)} arcmin²"


def percent(share: float) -> str:
    """Never rounded up to the whole."""
    return ("over 99" if 0.995 <= share < 1 else rounded(100 * share, 2)) + "%"


def position(ra_deg: float, dec_deg: float, precision_deg: float) -> tuple[str, str]:
    decimals = max(1 - math.floor(math.log10(precision_deg)), 1)
    dec = f"{round(dec_deg, decimals) + 0.0:+.{decimals}f}°".replace("-", "−")
    return f"{round(ra_deg, decimals) % 360:.{decimals}f}°", dec


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def listed(items: Sequence[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def size_text(size: float) -> str:
    """A number of bytes."""
    for name, unit in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= unit * 0.9995:
            return f"{size / unit:.3g} {name}"
    return f"{size:.0f} B"


def duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds > 5400 else (60, "min") if seconds > 90 else (1, "s")
    return f"{rounded(max(seconds / size, 1), 2)} {unit}"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The indented lines of a table, with its first column to the left and the others to the right."""
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join(["", label.ljust(first), *map(str.rjust, cells, others)]).rstrip() for label, *cells in rows]
