"""Where to linearise next.

A *plain* step linearises at the last plan's own summary. It descends if the distortion is concave,
as for squared distances, but may cycle on directed costs. So after a trial that is refused, steps
are first taken without acceleration, and then shorter. Short ones are mirror descent, and descend
for any structures.

Once, as the steps grow small, a few trials *probe* for a way down from a saddle: a kick, and then
plain steps that let it grow. An earlier kick would outweigh the data in choosing a basin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base.arrays import norm, select, tiny
from jaxot._base.batching import when
from jaxot._gromov.kick import kick
from jaxot._gromov.model import Model
from jaxot._gromov.point import Point
from jaxot._iteration.anderson import History

LARGEST_ERROR = 2  # between two plans of mass 1
_MEMORY = 5  # steps
_ACCELERATED_BELOW = 0.3  # an expected error. Long steps before that could jump between basins.
_MOMENTUM = 0.8  # on the way out of a saddle, to which Anderson acceleration would return
_REGROWTH = 1.1  # of a shortened step, after each that is accepted
_CHECK_BELOW = 0.7  # an expected error, over tol, at which a plain step is likely to end the loop
_KICKED_BELOW = 0.05  # an expected error
_KICK = 0.05  # in reg. It about doubles that error.
_PROBES = 3


class Trial(NamedTuple):
    summary: jax.Array
    is_check: jax.Array  # a plain step from the best point, which measures that point's error
    is_extrapolated: jax.Array  # or a probe. Its refusal does not show that `step` is too long.
    expected_error: jax.Array  # of the best point


class Proposer(NamedTuple):
    trial: Trial
    history: History
    step: jax.Array  # the share of the way to a plan's own summary
    error_per_change: jax.Array  # the distance between two plans, over that between their summaries
    probes_left: jax.Array

    @classmethod
    def starting(cls, model: Model, summary: jax.Array, may_be_saddle: bool) -> "Proposer":
        one, no = jnp.ones_like(model.reg), jnp.array(False)
        history = History.empty(_MEMORY, summary.ravel(), model.structures.comparable(summary))
        trial = Trial(summary, is_check=no, is_extrapolated=no, expected_error=LARGEST_ERROR * one)
        # A change of one reg in the cost changes a plan by about its own mass.
        per_change = model.structures.alpha / (model.reg * model.unit)
        return cls(trial, history, one, per_change, jnp.int32(_PROBES * may_be_saddle))

    def calibrated(
        self, model: Model, old: Point, distance: jax.Array, is_clear: jax.Array
    ) -> "Proposer":
        """Given the distance from the `old` point to the trial's, and if it is more than noise."""
        change = norm(model.structures.comparable(self.trial.summary - old.linearised_at))
        is_usable = is_clear & (change > tiny(change))
        return self._replace(
            error_per_change=jnp.where(is_usable, distance / change, self.error_per_change)
        )

    def following(
        self, model: Model, old: Point, tried: Point, is_accepted: jax.Array, tol: jax.Array
    ) -> "Proposer":
        """After the trial has led from the `old` point to the `tried` one."""
        best = select(is_accepted, tried, old)
        own = self._with_step_adapted(is_accepted)._accelerated(model, old, best, is_accepted)
        is_check = is_accepted & (own.trial.expected_error < _CHECK_BELOW * tol)
        return own.checking_if(is_check, best)._probing_if_due(model, best, tried)

    def _with_step_adapted(self, is_accepted: jax.Array) -> "Proposer":
        took_step = ~self.trial.is_extrapolated & (~self.trial.is_check | (self.step == 1))
        shortened = jnp.where(took_step, self.step / 2, self.step)
        regrown = jnp.minimum(_REGROWTH * self.step, 1)
        return self._replace(step=jnp.where(is_accepted, regrown, shortened))

    def _plain_step_from(self, point: Point) -> jax.Array:
        return point.linearised_at + self.step * (point.summary - point.linearised_at)

    def _accelerated(
        self, model: Model, old: Point, best: Point, is_accepted: jax.Array
    ) -> "Proposer":
        """With a trial from the `best` point. If the history is cleared, it is a plain step."""
        comparable, plain = model.structures.comparable, self._plain_step_from(best)
        residual = comparable(best.summary - best.linearised_at)
        size = norm(residual)
        expected = jnp.fmin(self.error_per_change * size, LARGEST_ERROR)

        history = self.history.cleared_if(~(is_accepted & (expected < _ACCELERATED_BELOW)))
        history = history.added(plain.ravel(), residual / (model.reg * model.unit))
        mixed = history.mixed().reshape(plain.shape)
        goes_back = (comparable(mixed - best.linearised_at) * (residual / size)).sum() < 0
        onwards = plain + _MOMENTUM * (plain - self._plain_step_from(old))
        trial = Trial(
            summary=jnp.where(goes_back, onwards, mixed),
            is_check=jnp.array(False),
            is_extrapolated=history.length > 1,
            expected_error=expected,
        )
        return self._replace(trial=trial, history=history)

    def _probing_if_due(self, model: Model, best: Point, tried: Point) -> "Proposer":
        """The first probe is the kick. Each later one goes on from the last, accepted or not."""
        expected = self.trial.expected_error
        is_kick = (self.probes_left == _PROBES) & (self.trial.is_check | (expected < _KICKED_BELOW))
        is_probing = is_kick | ((self.probes_left > 0) & (self.probes_left < _PROBES))
        probe = Trial(
            summary=when(
                is_kick, lambda: self._plain_step_from(best) + kick(model, _KICK), tried.summary
            ),
            is_check=jnp.array(False),
            is_extrapolated=jnp.array(True),
            expected_error=jnp.maximum(expected, _KICK),
        )
        return self._replace(
            trial=select(is_probing, probe, self.trial),
            probes_left=self.probes_left - is_probing.astype(np.int32),
        )

    def checking_if(self, condition: jax.Array, best: Point) -> "Proposer":
        check = Trial(best.summary, jnp.array(True), jnp.array(False), self.trial.expected_error)
        return self._replace(trial=select(condition, check, self.trial))
