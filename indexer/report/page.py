"""The report's page: one file, with no scripts and nothing to fetch."""

from collections.abc import Sequence
from importlib.resources import files
from typing import NamedTuple

import yaml

from catalogs.base.wording import angle, area, counted, percent, position, rounded, size_text
from indexer.report.canvas import Panel
from indexer.report.maps import Atlas
from indexer.report.markup import Html, aside, joined, panels, table, tag, with_code
from indexer.report.measurements import Survey, TierSurvey
from indexer.report.verdict import SolveRate, Verdict, state_of
from indexer.signature import SIGNATURE
from indexer.version import __version__
from solver.index.manifest import Json

_MOST_HOLES, _MOST_FILES = 50, 40
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Figures(NamedTuple):
    atlas: Atlas
    curve: list[Panel]
    close_ups: list[list[Panel]]  # by tier
    statistics: list[list[Panel]]


def _verdict(verdict: Verdict) -> Html:
    items = [tag("li", with_code(text), class_=level) for level, text in verdict.findings]
    worried = any(finding.level == "warning" for finding in verdict.findings)
    return tag(
        "section", tag("p", verdict.headline), tag("ul", *items), class_="verdict" + " warning" * worried, id="verdict"
    )


def _state(survey: Survey, tier: TierSurvey) -> Html:
    state = state_of(tier, survey.area_deg2)
    return tag("span", state, class_="tag full" if state == "full" else "tag")


def _tier_table(survey: Survey) -> Html:
    def row(surveyed: TierSurvey) -> list[str]:
        tier, passes = surveyed.tier, surveyed.tier.entry.get("passes")
        return [
            tag("a", tier.label, href=f"#tier-{surveyed.number}"),
            _state(survey, surveyed),
            f"{len(surveyed.holes):,}",
            f"{tier.nside:,}",
            f"{tier.stars:,}",
            f"{tier.patterns:,}",
            f"{rounded(surveyed.typical_stars, 2)} of {tier.entry['stars_per_cell']}",
            rounded(surveyed.typical_patterns, 2) + (f" of {passes}" if passes else ""),
            percent(surveyed.thin_share),
            size_text(tier.entry["bytes"]),
        ]

    headings = [
        "Diameters",
        "State",
        "Holes",
        "nside",
        "Stars",
        "Patterns",
        "Stars a cell",
        "Patterns a cell",
        "Thin",
        "Size",
    ]
    return joined(
        table(headings, map(row, survey.tiers), (0, 1)),
        aside(
            "Counts a cell are medians. Thin is the share of the footprint, apart from its rim and its holes, that has "
            "a quarter of the patterns that it should, or fewer."
        ),
    )


def _solve_rate(rate: SolveRate, figure: Sequence[Panel]) -> Html:
    if not rate.curve:
        return tag("p", with_code(rate.note))
    rows = [
        [
            f"{angle(point.width_deg)} × {angle(point.height_deg)}",
            f"{point.solved} of {point.fields}",
            "{:.0f}–{:.0f}%".format(*(100 * end for end in point.interval)),
            str(point.wrong),
        ]
        for point in rate.curve
    ]
    return joined(
        aside(
            "Frames are simulated at random places in the footprint, with noise and with missing and false sources, "
            "and solved with the scale known. This is a quick look; for your own camera, run "
            "`indexer evaluate INDEX --fov WIDTH HEIGHT`."
        ),
        panels(*figure, table(["Field", "Solved", "95% interval", "Wrong"], rows)),
    )


def _holes(survey: Survey) -> Html:
    meaning = aside(
        "A hole is a region inside the footprint with a quarter of the typical number of patterns or fewer, beyond "
        "what chance would leave. A field much wider than a hole can still solve. The maps of patterns ring each one."
    )
    if not survey.holes:
        return joined(tag("p", "None found."), meaning)
    rows = [
        [
            str(number),
            *position(hole.ra_deg, hole.dec_deg, hole.radius_deg),
            angle(2 * hole.radius_deg, 2),
            area(hole.area_deg2),
            f"{hole.patterns:,} of {hole.expected_patterns:,}",
            survey.tiers[hole.tiers[0]].tier.label + (f" and {len(hole.tiers) - 1} more" if hole.tiers[1:] else ""),
            hole.cause,
        ]
        for number, hole in enumerate(survey.holes[:_MOST_HOLES], 1)
    ]
    listing = table(["Hole", "RA", "Dec", "Across", "Area", "Patterns", "Tiers", "Cause"], rows, (0, 6, 7))
    rest = len(survey.holes) - len(rows)
    return joined(meaning, listing, aside(f"`report.json` lists {rest:,} smaller ones as well.") if rest else "")


def _borders(entry: Json) -> str:
    if entry.get("tiles", 1) < 2:
        return ""
    over, tiles = entry["stars_over_cap_at_borders"], f"Built in {entry['tiles']:,} tiles"
    if not over:
        return aside(f"{tiles}; their borders put no star over the reuse cap.")
    return aside(
        f"{tiles}. Neighbouring tiles do not see each other's choices, which put {counted(over, 'star')} "
        f"({percent(over / entry['stars'])}) over the reuse cap of {entry['max_reuse']} before it was relaxed; "
        f"the most used served {entry['most_uses_before_relaxing']} times."
    )


def _tier(survey: Survey, surveyed: TierSurvey, figures: Figures) -> Html:
    at, coverage = surveyed.number, surveyed.coverage
    parts: list[str] = [
        tag("h3", surveyed.tier.label, " ", _state(survey, surveyed), id=f"tier-{at}"),
        *(panels(*pair) for pair in zip(figures.atlas.stars[at], figures.atlas.patterns[at], strict=True)),
    ]
    if coverage.nside != surveyed.tier.nside:
        parts.append(aside(f"These maps show means over about {rounded(coverage.cells_per_pixel, 2)} cells."))
    if figures.statistics[at]:
        summary = tag("summary", "Close-up and statistics")
        body = panels(*figures.close_ups[at], *figures.statistics[at]), _borders(surveyed.tier.entry)
        parts.append(tag("details", summary, *body, open="open" * (at == 0)))
    return joined(*parts)


def _maps(survey: Survey, figures: Figures) -> Html:
    key = aside(
        "Equal-area maps in ICRS, east to the left. Darker is denser, and grey is outside the footprint. The cut "
        "should even out the catalog's density, and the patterns should be as even as the cut."
    )
    missing = aside("Astrometry.net files do not record the catalog that they were cut from, so it has no map.")
    catalog = panels(*figures.atlas.catalog) if figures.atlas.catalog else missing
    return joined(key, catalog, *(_tier(survey, tier, figures) for tier in survey.tiers))


def _ledger(ledger: Json) -> Html:
    left, rows = ledger["rows_in"], [["Rows read", "", "", f"{ledger['rows_in']:,}"]]
    for step, removed in ledger["removed"].items():
        left -= removed
        rows.append([step, f"{removed:,}", percent(removed / ledger["rows_in"]), f"{left:,}"])
    notices = tag("ul", *(tag("li", notice) for notice in ledger["notices"])) if ledger["notices"] else ""
    return joined(table(["Step", "Removed", "Share", "Left"], rows), notices)


def _without_nulls(value: object) -> object:
    if isinstance(value, dict):
        return {key: kept for key, item in value.items() if (kept := _without_nulls(item)) not in (None, {}, [])}
    return [_without_nulls(item) for item in value] if isinstance(value, list) else value


def _file_table(entries: Sequence[Json], count: int) -> Html:
    shown = entries[:_MOST_FILES]
    rows = [[file["name"], size_text(file["bytes"]), tag("code", (file.get("sha256") or "")[:16])] for file in shown]
    headings = ["File", "Size", "SHA-256 begins" if any(file.get("sha256") for file in shown) else ""]
    return joined(table(headings, rows), aside(f"And {count - len(rows):,} more.") if count > len(rows) else "")


def _inputs(manifest: Json) -> Html:
    if manifest["recipe"] is None:
        sources = manifest.get("converted_from", [])
        return joined(tag("p", "Converted from these Astrometry.net files."), _file_table(sources, len(sources)))
    parts: list[str] = []
    for catalog in manifest["catalogs"]:
        kind = "Simulated stars" if catalog["simulated"] else f"Catalog: {catalog['survey'] or 'your own table'}"
        parts.append(tag("p", kind, f", ranked by {catalog['band']}." if catalog.get("band") else "."))
        if catalog.get("files"):
            parts.append(_file_table(catalog["files"], catalog["file_count"]))
    recipe = yaml.safe_dump(
        _without_nulls(manifest["recipe"]), sort_keys=False, allow_unicode=True, default_flow_style=None
    )
    return joined(*parts, tag("details", tag("summary", "The recipe, with its defaults filled in"), tag("pre", recipe)))


def page(survey: Survey, rate: SolveRate, verdict: Verdict, figures: Figures) -> bytes:
    index, manifest = survey.index, survey.index.manifest
    sections = {
        "Tiers": _tier_table(survey),
        "Solve rate": _solve_rate(rate, figures.curve),
        "Holes": _holes(survey),
        "Density maps": _maps(survey, figures),
        **({"Curation": _ledger(manifest["ledger"])} if manifest["ledger"] else {}),
        "Recipe and inputs": _inputs(manifest),
    }
    anchors = {title: title.lower().replace(" ", "-") for title in sections}
    totals = [
        counted(len(index.tiers), "tier"),
        counted(sum(tier.patterns for tier in index.tiers), "pattern"),
        size_text(sum(tier.entry["bytes"] for tier in index.tiers)),
        *([f"epoch {manifest['epoch']:g}"] if manifest["epoch"] else []),
    ]
    head = joined(
        tag("meta", charset="utf-8"),
        Html(f'<meta name="generator" content="{SIGNATURE}">'),
        Html('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        Html(f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'),
        tag("title", f"{index.name}: report on {'a simulated' if index.simulated else 'an'} index"),
        tag("style", Html(files(__package__).joinpath("page.css").read_text("utf-8"))),
    )
    body = tag(
        "main",
        tag("h1", index.name, " ", tag("span", "simulated", class_="tag") if index.simulated else ""),
        aside(" · ".join(totals)),
        _verdict(verdict),
        tag("nav", *(tag("a", title, href=f"#{anchor}") for title, anchor in anchors.items())),
        *(tag("section", tag("h2", title), content, id=anchors[title]) for title, content in sections.items()),
        aside(
            f"Drawn by sky-indexer {__version__} for the index `{manifest['sha256'][:16]}`. The same figures were "
            "written beside this page as PNG, as `report.json` and as HEALPix FITS maps."
        ),
    )
    return f"<!doctype html>\n{tag('html', tag('head', head), tag('body', body), lang='en')}\n".encode(errors="replace")
