"""Choose tiers and a catalog for a camera, and estimate a build before it is run."""

from indexer.planning.estimates import Estimate, TierEstimate, estimate
from indexer.planning.plans import Plan, plan

__all__ = ["Estimate", "Plan", "TierEstimate", "estimate", "plan"]
