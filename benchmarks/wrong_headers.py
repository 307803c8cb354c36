"""Search near the pointing of simulated source lists whose header is wrong, and count the matches."""

from benchmarks import harness
from catalogs.base.budget import core_count
from catalogs.base.threads import on_threads
from tests.wrong_headers import KINDS, WrongHeaders

CONTROLS = 200  # lists of each kind with a right header, to show that the search can succeed
FAR_ARCSEC = 15  # with a header that is less far off, some true stars are in reach and add to the odds


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--lists", type=int, default=100_000)
    parser.add_argument("--threads", type=int, default=core_count())
    options = parser.parse_args()
    rows = []
    with harness.scratch(options.keep) as folder:
        for number, (name, kind) in enumerate(KINDS.items()):
            lists = WrongHeaders(kind, folder / str(number))
            seeds = zip(range(options.lists // len(KINDS)))
            outcomes = list(on_threads(lists.outcome, seeds, options.threads))
            others = [it for it in outcomes if not it.true]
            controls = sum(lists.outcome(seed, right=True).true for seed in range(CONTROLS))
            rows.append(
                [
                    name,
                    f"{len(outcomes):,}",
                    sum(it.accepted for it in others),
                    f"{max(it.log_odds for it in outcomes if it.off_arcsec > FAR_ARCSEC):.1f}",
                    len(outcomes) - len(others),
                    f"{controls / CONTROLS:.0%}",
                ]
            )
            print(*rows[-1], sep="  ", flush=True)
    odds = f"Highest log odds, over {FAR_ARCSEC}″ off"
    heads = ["Lists", "Tried", "False matches", odds, "True place found", "Solved with a right header"]
    harness.print_table(heads, rows)


if __name__ == "__main__":
    main()
