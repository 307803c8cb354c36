"""What the measurements mean, in plain words."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from catalogs.base.wording import angle, area, counted, listed, percent, position, rounded
from catalogs.sky.sphere import SKY_DEG2
from indexer.evaluation import CurvePoint
from indexer.report.measurements import Survey, TierSurvey

State = Literal["full", "empty", "too wide", "shallow", "underfilled"]

_RELIABLE = 0.95  # of a size's fields solved
_THIN_SHARE, _LOW_FILL = 0.02, 0.6  # a tier is short of patterns with this much thin sky, or this low a median
_DEEP_ENOUGH = 0.9  # of its cells' places for stars filled, on average
_FEWEST_DIAMETERS = 2  # across the footprint


class SolveRate(NamedTuple):
    curve: list[CurvePoint]
    note: str = ""  # why there is no curve, or why it is an earlier one


class Finding(NamedTuple):
    level: Literal["good", "note", "warning"]
    text: str


class Verdict(NamedTuple):
    headline: str
    findings: list[Finding]


def state_of(surveyed: TierSurvey, area_deg2: float) -> State:
    """Whether a tier has the patterns that its settings ask for, and if not, why."""
    tier, coverage = surveyed.tier, surveyed.coverage
    if not tier.patterns:
        return "empty"
    if surveyed.thin_share < _THIN_SHARE and surveyed.typical_patterns >= _LOW_FILL * tier.entry.get("passes", 0):
        return "full"
    if area_deg2 < (_FEWEST_DIAMETERS * tier.diameter_arcmin[1] / 60) ** 2:
        return "too wide"
    stars = coverage.stars[coverage.interior].mean() / coverage.cells_per_pixel
    return "shallow" if stars < _DEEP_ENOUGH * tier.entry["stars_per_cell"] else "underfilled"


def _shortfall(surveyed: TierSurvey) -> str:
    entry, thin = surveyed.tier.entry, surveyed.thin_share
    of_passes = f" of {entry['passes']}" if "passes" in entry else ""
    return (
        f"a typical cell has {rounded(surveyed.typical_stars, 2)} of {entry['stars_per_cell']} stars and "
        f"{rounded(surveyed.typical_patterns, 2)}{of_passes} {surveyed.noun}"
        + (f", and {percent(thin)} of the footprint has a quarter of its {surveyed.noun} or fewer" if thin else "")
    )


def _tier_findings(survey: Survey) -> list[Finding]:
    by_state: dict[State, list[TierSurvey]] = {}
    for tier in survey.tiers:
        by_state.setdefault(state_of(tier, survey.area_deg2), []).append(tier)
    findings = []
    for state, tiers in by_state.items():
        names = f"the tier{'s' * (len(tiers) > 1)} {listed([tier.tier.label for tier in tiers])}"
        worst = min(tiers, key=lambda tier: tier.typical_patterns)
        detail = (f"in {worst.tier.label}, " if len(tiers) > 1 else "") + _shortfall(worst)
        texts = {
            "empty": f"There are no patterns in {names}: the stars are too sparse, or the footprint too narrow, for "
            "such diameters. `indexer plan` shows which tiers a catalog can fill.",
            "too wide": f"The footprint is barely wider than the patterns of {names}, so few of them fit.",
            "shallow": f"The catalog is too shallow to fill {names}: {detail}. Small fields need a deeper catalog.",
            "underfilled": f"There are enough stars but few patterns in {names}: {detail}. Raise max_reuse or "
            "stars_per_cell, or widen the range of diameters.",
        }
        if state != "full":
            findings.append(Finding("note" if state == "too wide" else "warning", texts[state]))
    if findings:
        return findings
    return [Finding("good", f"The catalog is deep enough to fill {'every' if survey.tiers[1:] else 'the'} tier.")]


def _hole_finding(survey: Survey) -> Finding:
    if not survey.holes:
        return Finding("good", "No holes: no enclosed region lacks patterns beyond what chance would leave.")
    largest, count = survey.holes[0], len(survey.holes)
    ra, dec = position(largest.ra_deg, largest.dec_deg, largest.radius_deg)
    where = f"{angle(2 * largest.radius_deg, 2)} across at RA {ra}, Dec {dec}"
    if count == 1:
        return Finding("warning", f"There is 1 hole, {where}: {largest.cause}. Expect fields inside it to fail.")
    total = area(sum(hole.area_deg2 for hole in survey.holes))
    return Finding(
        "warning",
        f"There are {count:,} holes, {total} in all; the largest is {where}. Expect fields inside one to fail.",
    )


def _reliable_sizes(curve: Sequence[CurvePoint]) -> list[CurvePoint]:
    """From the first size that nearly always solves to the last."""
    good = [at for at, point in enumerate(curve) if point.solved >= _RELIABLE * point.fields]
    return list(curve[good[0] : good[-1] + 1]) if good else []


def _rate_findings(rate: SolveRate) -> tuple[str, list[Finding]]:
    """The opening of the headline, and the evidence for it."""
    if not rate.curve:
        return "", [Finding("note", rate.note)]
    if sizes := _reliable_sizes(rate.curve):
        widths = " to ".join(dict.fromkeys(angle(point.width_deg, 2) for point in (sizes[0], sizes[-1])))
        solved, fields = sum(point.solved for point in sizes), sum(point.fields for point in sizes)
        headline, text = (
            f"Solves fields {widths} wide",
            f"{solved:,} of {fields:,} simulated frames {widths} wide solved.",
        )
        smaller, wider = rate.curve[: rate.curve.index(sizes[0])], rate.curve[rate.curve.index(sizes[-1]) + 1 :]
        for point in smaller[-1:] + wider[:1]:
            text += f" At {angle(point.width_deg, 2)}, {percent(point.solved / point.fields)} did."
        if not wider:
            text += f" None wider than {angle(sizes[-1].width_deg, 2)} was tried."
        findings = [Finding("good" if solved >= _RELIABLE * fields else "warning", text)]
    else:
        best = max(rate.curve, key=lambda point: point.solved / point.fields)
        text = (
            f"At best {percent(best.solved / best.fields)} of simulated frames solved, at {angle(best.width_deg, 2)}."
        )
        headline = "Solves no size of field reliably"
        findings = [Finding("warning", text if best.solved else "No simulated frame solved, at any size that fits.")]
    if wrong := sum(point.wrong for point in rate.curve):
        findings.append(Finding("warning", f"{counted(wrong, 'frame')} solved wrongly."))
    return headline, findings + [Finding("note", rate.note)] * bool(rate.note)


def judge(survey: Survey, rate: SolveRate) -> Verdict:
    opening, findings = _rate_findings(rate)
    where = "the whole sky" if survey.area_deg2 > 0.999 * SKY_DEG2 else f"about {area(survey.area_deg2)}"
    holes = counted(len(survey.holes), "hole") if survey.holes else "no holes"
    headline = f"{opening} on {where}" if opening else f"Covers {where}"
    findings += [_hole_finding(survey), *_tier_findings(survey)]
    if survey.index.simulated:
        headline += " of simulated stars"
        findings.insert(0, Finding("warning", "The stars are simulated: this index solves no picture of the real sky."))
    return Verdict(f"{headline}, with {holes}.", findings)
