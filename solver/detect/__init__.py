"""Find the stars in a picture: clean it, find peaks at every size, measure them, and rank them."""

from solver.detect.rank import Ranking
from solver.detect.strategies import rankings

__all__ = ["Ranking", "rankings"]
