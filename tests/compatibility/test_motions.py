"""An index of format 1 with the optional motions, made from simulated stars. Change nothing in it."""

from pathlib import Path

import pytest

import indexer
import solver
from catalogs.sky.sphere import ra_dec_deg

INDEX = Path(__file__).parent / "index-1-motions"


def test_stored_motions_still_move_the_stars():
    assert indexer.check(INDEX) == []
    (tier,) = solver.open_index(INDEX).tiers
    assert (tier.epoch, tier.ids()[0]) == (2016.0, 1000000000002)
    assert ra_dec_deg(tier.vectors(epoch=2000.0)[0]) == pytest.approx((150.09070469, 51.94509175), abs=2e-7)
