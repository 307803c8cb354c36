"""The tuner as it is shipped: the other tests lower its numbers of fields. The stars are simulated."""

import pytest

import indexer
from indexer.evaluation import HARSH
from tests import skies

FOV = (0.4, 0.3)


@pytest.mark.slow
def test_a_tuning_with_the_shipped_constants_keeps_its_promise(tmp_path):
    path = skies.write_stars(tmp_path / "stars.parquet", skies.random_stars(20_000, radius_deg=2))
    tuning = indexer.tune({"name": "sky", "catalog": {"path": str(path)}}, FOV, solve_rate=0.95, shapes=6)
    (size,) = tuning.tuned.sizes
    assert tuning.reached and not tuning.warnings
    assert 0.95 <= size.lower_bound < size.solve_rate < 0.99
    assert tuning.tuned.bytes < tuning.papers.bytes / 2

    index = indexer.build(tuning.recipe, tmp_path / "index", report=False)
    assert sum(tier.entry["bytes"] for tier in index.tiers) == pytest.approx(tuning.tuned.bytes, rel=0.03)
    measured = indexer.evaluate(index, FOV, 1000, degradation=HARSH, seed=5, refine=False)
    assert measured.interval[1] > size.lower_bound and measured.wrong == 0
