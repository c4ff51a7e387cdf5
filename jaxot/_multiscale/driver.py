"""The driver: tighten the tolerance, refine the cells or lower reg, whichever owns the gap.

Cells that are fine enough for the accuracy end the solve early. Their plan is shared out among the
points, their potential is extended to them, and only the last search sees every pair of points.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxot._base.status import Status
from jaxot._multiscale import newton, refining
from jaxot._multiscale.cells import Cells
from jaxot._multiscale.entropic import Entropic, Scaled
from jaxot._multiscale.level import REACH, Lower, Solved, Upper, Verdict, judged, solve
from jaxot._multiscale.scaling import FINEST_TOL
from jaxot._multiscale.search import Level

_SINKHORN_ROUND, _NEWTON_ROUND = 160, 20  # iterations between searches
_PATIENCE = 20  # rounds in which the gap hardly falls
_LOOSEST = 0.03
_THIN = 8  # pairs for each point, below which Newton steps pay
_WIDE_REACH = 20  # a thin plan hangs together by faint pairs, and listing them costs little


class Driver:
    """Holds the state between rounds. A round solves on the listed pairs, and then judges that."""

    def __init__(self, whole: Level, pixel: float | None) -> None:
        self.whole, self.cells = whole, [Cells.root(side, pixel) for side in whole[1:]]
        self.pairs: Any = [(np.zeros(1, int), np.zeros(1, int))]
        self.g, self.tol, self.n_iter = np.zeros(1), _LOOSEST, 0
        self.reg = self.natural = self._natural_reg(self.level.costs(*self.pairs[0])[0])
        self.omega, self.damping = 1.0, 0.0  # a damping above 0 means Newton steps
        self.gaps: list[float] = []  # of the rounds at this reg
        self.earlier: Any = None  # this level's potential at the reg before, and that reg
        self.price = 0.0  # what rounding adds to the gap, for each unit of marginal error
        self.pooling = 0.6  # what lifting adds to it, in natural regs
        self.thin, self.reheats = True, 3
        self.upper: Any = None
        self.lower: Any = None

    @property
    def level(self) -> Level:
        return Level(self.whole.metric, *(side.pooled for side in self.cells))

    @property
    def is_finest(self) -> bool:
        return all(side.is_finest for side in self.cells)

    @property
    def is_stiff(self) -> bool:
        """Whether the plan is close to a tree."""
        return self.thin and self.reg < self.natural / 3

    def run(self, target: Callable[..., float], max_iter: int, show: Callable[..., None]) -> Status:
        """Until the best bounds are within `target(level, upper, lower)`, or get no closer."""
        while True:
            level, left = self.level, max_iter - self.n_iter
            solved = solve(level, self.pairs, self.g, self.reg, self._method(left))
            self.g, self.n_iter = solved.g, self.n_iter + solved.n_iter
            verdict = judged(level, solved, _WIDE_REACH if self.is_stiff else REACH)
            upper, lower = verdict[:2]
            show(self.n_iter, (len(level.rows), len(level.cols)), upper.value, lower.value)
            gap, wanted = upper.value - lower.value, target(level, upper, lower)
            self.gaps.append(gap)
            spare = wanted if self.is_finest else wanted - self.pooling * self.natural
            ran_out = self.n_iter >= max_iter
            if self.is_finest or gap <= spare or ran_out:
                reached = self._keep(level, verdict)
                if reached <= target(self.whole, self.upper, self.lower):
                    return Status.CONVERGED
                if ran_out:
                    return Status.MAX_ITER
                self.pooling = 1.2 * (reached - gap) / self.natural
            if (status := self._advance(solved, verdict, wanted, spare)) is not None:
                return status

    def _method(self, left: int) -> Callable[[Entropic], Scaled]:
        def run(problem: Entropic) -> Scaled:
            points, side = self.cells[1].pooled.points, self.cells[1].side
            if self.damping:
                how = self.tol, min(_NEWTON_ROUND, left), self.damping
                scaled, self.damping = newton.newton(problem, len(points), *how)
            else:
                how = self.tol, min(_SINKHORN_ROUND, left), self.omega
                scaled, self.omega = newton.sinkhorn(problem, points, side, *how)
            return scaled

        return run

    def _keep(self, level: Level, verdict: Verdict) -> float:
        """Keep the best bound of either kind for the points themselves, and return their gap."""
        found: tuple[Upper, Lower] = verdict[:2]
        if not self.is_finest:
            found = refining.lifted(level, verdict, self.whole, [x.owner for x in self.cells])
        self.upper = min(self.upper or found[0], found[0], key=lambda bound: bound.value)
        self.lower = max(self.lower or found[1], found[1], key=lambda bound: bound.value)
        return self.upper.value - self.lower.value

    def _advance(self, solved: Solved, verdict: Verdict, wanted: float, spare: float) -> Any:
        """Choose the next round. Returns a status if there should be none."""
        gap, blur, reg, points = self.gaps[-1], verdict.blur, self.reg, len(solved.f) + len(self.g)
        promising = blur < 0.75 * spare and gap > spare
        allowed = spare - blur if promising else max(2 * blur, reg)
        self.price = max(verdict.rounding / max(solved.error, 1e-15), 0.7 * self.price, 1e-9 * reg)
        self.pairs = [verdict.support, *verdict.near]
        self.thin = len(verdict.support.i) < _THIN * points + 2**15
        best = np.argmin(self.gaps * 1.05 ** np.arange(len(self.gaps)))
        stuck = len(self.gaps) - best > _PATIENCE
        if gap - blur > allowed and not stuck:
            self._persist(solved, allowed)
            return None

        self.gaps = []
        if stuck and gap > 100 * reg and self.reheats:
            # A far group of points can need its potentials to move by thousands of reg.
            self.reg, self.reheats, self.earlier = gap / 10, self.reheats - 1, None
        elif not self.is_finest and reg <= self.natural:
            self._refine(solved, verdict, wanted)
        elif self.is_finest and (stuck or reg < min(1e-4 * wanted, 1e-3 * self.natural)):
            return Status.TOO_MANY_PAIRS if verdict.crowded else Status.PRECISION_LIMIT
        else:
            self._cool(0.7 * wanted / max(blur, 1e-3 * wanted) if self.is_finest else 0)
        aim = max(0.15 * self.reg, 0.4 * (wanted - 1.5 * self.reg))
        self.tol = np.clip(aim / self.price, 1e-15 if self.damping else FINEST_TOL, _LOOSEST)
        return None

    def _persist(self, solved: Solved, allowed: float) -> None:
        """Another round at this reg, to bring all but the blur's part of the gap to `allowed`."""
        # Pairs that come and go would cycle, so a hard stage forgets none while there is room.
        if len(self.gaps) > 1 and len(solved.costs) < self.level.budget // 2:
            self.pairs.append(solved.plan)
        self.tol = min(self.tol, max(0.5 * allowed / self.price, solved.error / 30, 1e-15))
        slow = self.is_stiff or (self.thin and len(self.gaps) >= 2 + len(self.g) // 4000)
        if not self.damping and (slow or self.tol < FINEST_TOL):
            self.damping = 0.03

    def _cool(self, factor: float) -> None:
        g, reg = self.g, self.reg
        self.reg *= np.clip(factor, 0.4, 0.7)
        if self.earlier is not None:  # potentials are nearly linear in reg
            self.g = g + (g - self.earlier[0]) * (reg - self.reg) / (self.earlier[1] - reg)
        self.earlier = g, reg

    def _refine(self, solved: Solved, verdict: Verdict, wanted: float) -> None:
        """Halve the cells of both sides, or of one alone if it has far fewer."""
        coarse, before, parents = self.level, list(self.cells), []
        for k, (side, other) in enumerate((before, before[::-1])):
            parent = np.arange(len(side.pooled))
            if not side.is_finest and (other.is_finest or len(parent) < 2 * len(other.pooled)):
                self.cells[k], parent = side.finer()
            parents.append(parent)
        self.reg = self.natural = self._natural_reg(verdict.upper.value)
        if self.is_finest:
            self.reg = np.clip(2 * wanted, 0.45 * self.reg, self.reg)
        self.earlier, self.damping = None, 0
        inherited = coarse, solved, verdict.support
        self.g, self.pairs = refining.start(*inherited, self.level, parents, self.reg)

    def _natural_reg(self, value: float) -> float:
        """The reg at which a plan of this `value` spreads each cell over about its neighbours."""
        p, sides = self.whole.metric.p, [side.side for side in self.cells]
        area = sides[0] * sides[1] or max(sides) ** 2 or 1
        return area * p / 4 * max(max(value, 0) ** (1 / p), area**0.5) ** (p - 2)
