"""How near the estimates of `indexer plan` come to the indices that `indexer build` then makes."""

import indexer
from benchmarks import harness

GAIA = {"survey": "gaia-bright"}
SHALLOW_TIERS = [{"diameter_arcmin": [8, 11]}, {"diameter_arcmin": [16, 22]}]
PATCH = {"cone": {"ra": 188, "dec": 14, "radius_deg": 3}}
COUNTS = ("stars", "patterns", "bytes")


def main() -> None:
    with harness.scratch(harness.arguments(__doc__).parse_args().keep) as folder:
        patch = {"path": str(harness.simulated(folder / "small-patch", region=PATCH, limit_mag=21))}
        cases = {
            "Embedded Gaia, 60-2700′": {"catalog": GAIA, "ladder": {"diameter_arcmin": [60, 2700]}},
            "Embedded Gaia, far too shallow for 8-11′ and 16-22′": {"catalog": GAIA, "tiers": SHALLOW_TIERS},
            "Simulated stars on 28 square degrees, 2-120′": {"catalog": patch, "ladder": {"diameter_arcmin": [2, 120]}},
        }
        rows = []
        for label, settings in cases.items():
            recipe = {"name": "planned", **settings}
            estimates = indexer.plan(recipe).estimate.tiers
            tiers = indexer.build(recipe, folder / "planned", report=False).tiers
            pairs = list(zip(estimates, tiers, strict=True))
            errors = [max(abs(getattr(it, name) / tier.entry[name] - 1) for it, tier in pairs) for name in COUNTS]
            rows.append([label, *(f"{error:.0%}" for error in errors)])
        harness.print_table(["Catalog and tiers", "Worst error of a tier: stars", "Patterns", "Bytes"], rows)


if __name__ == "__main__":
    main()
