"""A caller's function of two points, traced once and then run on blocks of pairs.

`function` and `points` are the interface. `program` traces the function, `evaluation` and
`integers` run it, and `enclosure` bounds its error by the ball arithmetic of `balls` and `radii`.
`signs` finds that it is never negative.
"""

from jaxot.costs._traced.function import TracedFunction, traced_on
from jaxot.costs._traced.points import RoundedPoints
from jaxot.costs._traced.program import PairFunction

__all__ = ["PairFunction", "RoundedPoints", "TracedFunction", "traced_on"]
