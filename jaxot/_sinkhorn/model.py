"""The sampled step's model of a plan, and Newton's method for scaling it.

A sharp plan falls into clumps that exchange little mass. Sinkhorn needs hundreds of iterations to
balance them, on the plan and on any model of it. Newton's method needs a few, if the model has the
right links between the clumps. So the model holds each point's heavy pairs exactly, and lets drawn
pairs stand only for the rest of its mass.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair, epsilon, tiny
from jaxot._base.powers import clamp
from jaxot._jax.batching import aligned, light_loop, loop
from jaxot._operators.draws import Draws
from jaxot._operators.sparse.layout import take

# The *floor* spreads this share of the light mass over all pairs, which links every clump. A step
# across a gap ends where the floor could carry the mass, so a higher floor makes shorter steps.
_FLOOR = 3e-6
_LEAST_LIGHT_SHARE = 1e-16  # of a point's mass, so that every point is on the floor
_CANCELLED_ULPS = 8  # a point's mass less that of its heavy pairs may be off by this much
_FITS = 3  # Sinkhorn iterations that give the drawn pairs the light mass as their marginals

_MOST_NEWTON_STEPS, _MOST_CG_STEPS = 15, 25
_CG_RESIDUAL = 0.03  # squared, over the first one
_LONGEST_NEWTON_STEP = 4.0  # in `log(scaling)`


class _Lists(NamedTuple):
    """For each point of one side, some partners, and the mass of each of those pairs."""

    partners: jax.Array
    masses: jax.Array

    def joined(self, other: "_Lists") -> "_Lists":
        return _Lists(*(jnp.hstack(x) for x in zip(self, other, strict=True)))


class Model(NamedTuple):
    """The sum of the rows' lists, the columns' lists and the floor, `outer(left, right)`."""

    by_row: _Lists
    by_col: _Lists
    left: jax.Array
    right: jax.Array

    @classmethod
    def of(cls, by_row: Draws, by_col: Draws, marginals: Pair) -> "Model":
        """From the draws of a plan with these marginals. Mass on no heavy pair is *light*."""
        a, b = marginals
        # A pair that is heavy for both of its points is kept once, in its row's list.
        is_listed = _is_returned(by_col.heavy_cols, by_row.heavy_cols)
        heavy = cls(
            _Lists(by_row.heavy_cols, a[:, None] * by_row.heavy_shares),
            _Lists(by_col.heavy_cols, jnp.where(is_listed, 0, b[:, None] * by_col.heavy_shares)),
            jnp.zeros_like(a),
            jnp.zeros_like(b),
        )

        def light_mass(whole: jax.Array, heavy: Model, draws: Draws) -> jax.Array:
            """The difference cancels if nearly all is heavy. A point's own sum then bounds it."""
            rest = jnp.maximum(whole - heavy.row_sums(), _CANCELLED_ULPS * epsilon(a) * whole)
            return jnp.minimum(rest, whole * (draws.other_shares.sum(1) + _LEAST_LIGHT_SHARE))

        r, c = light_mass(a, heavy, by_row), light_mass(b, heavy.T, by_col)

        def drawn(draws: Draws, light: jax.Array) -> _Lists:
            """Each side's draws stand for half of the light mass."""
            shares = draws.other_shares
            return _Lists(draws.drawn_cols, shares * _over(light / 2, shares.sum(1))[:, None])

        light = cls(drawn(by_row, r), drawn(by_col, c), _FLOOR * r / r.sum(), c).fitted(r, c)
        lists = heavy.by_row.joined(light.by_row), heavy.by_col.joined(light.by_col)
        return cls(*lists, light.left, light.right)

    @property
    def T(self) -> "Model":
        return Model(self.by_col, self.by_row, self.right, self.left)

    def times(self, x: jax.Array) -> jax.Array:
        own = (self.by_row.masses * take(x, self.by_row.partners)).sum(1)
        places = (own + self.left * (self.right * x).sum()).at[self.by_col.partners]
        return places.add(self.by_col.masses * x[:, None], mode="promise_in_bounds")

    def row_sums(self) -> jax.Array:
        return self.times(jnp.ones_like(self.right))

    def row_means(self, x: jax.Array) -> jax.Array:
        """Each row's mean of x, or 0 for a row without mass."""
        sums = self.row_sums()
        return jnp.where(sums >= tiny(x), self.times(x) / sums, 0)

    def scaled(self, u: jax.Array, v: jax.Array) -> "Model":
        """`diag(u) @ self @ diag(v)`."""

        def lists(own: _Lists, near: jax.Array, far: jax.Array) -> _Lists:
            return own._replace(masses=own.masses * near[:, None] * take(far, own.partners))

        return Model(
            lists(self.by_row, u, v), lists(self.by_col, v, u), u * self.left, v * self.right
        )

    def fitted(self, a: jax.Array, b: jax.Array) -> "Model":
        """With marginals nearer to these."""

        def step(scalings: Pair, _: None) -> tuple[Pair, None]:
            u = _over(a, self.times(scalings[1]))
            return (u, _over(b, self.T.times(u))), None

        start = aligned((jnp.ones_like(a), jnp.ones_like(b)), self)
        return self.scaled(*lax.scan(step, start, length=_FITS)[0])


def _is_returned(partners: jax.Array, their_partners: jax.Array) -> jax.Array:
    """For each point's partners, whether they have that point among their own."""
    own = lax.broadcasted_iota(np.int32, partners.shape, 0)

    def add_group(found: jax.Array, group: jax.Array) -> tuple[jax.Array, None]:
        return found | (take(group, partners) == own), None

    none = aligned(jnp.zeros(partners.shape, bool), (partners, their_partners))
    return lax.scan(add_group, none, their_partners.T)[0]  # a group at a time, to save memory


def _over(x: jax.Array, y: jax.Array) -> jax.Array:
    """`x / y`, and 1 for a point without mass."""
    return jnp.where(y >= tiny(y), x / y, 1)


class Wanted(NamedTuple):
    """One side's marginal should become `masses * scaling ** -elasticity`."""

    masses: jax.Array
    elasticity: jax.Array  # `reg / rho`, which is 0 for a fixed marginal

    def at(self, scaling: jax.Array) -> jax.Array:
        return self.masses * jnp.exp(-self.elasticity * jnp.log(scaling))

    def update(self, product: jax.Array) -> jax.Array:
        """Sinkhorn's: the scaling at which `scaling * product` is that marginal."""
        return jnp.exp(jnp.log(_over(self.masses, product)) / (1 + self.elasticity))


class _Newton(NamedTuple):
    v: jax.Array
    error: jax.Array  # before the last step
    steps: jax.Array


@jax.named_scope("sampled_model")  # for profiles
def column_scaling(model: Model, rows: Wanted, cols: Wanted, tol: jax.Array) -> jax.Array:
    """The v with which `diag(u) @ model @ diag(v)` has the wanted marginals, to an L1 error `tol`.

    With u always at its update, the dual objective is concave in `z = log(v)`. For the scaled model
    P, with the marginals p and q, its gradient is `cols.at(v) - q`, and its negated Hessian

        diag(q + cols.elasticity * cols.at(v)) - P.T @ diag(1 / p) @ P / (1 + rows.elasticity).

    A `tol` of inf takes no step.
    """

    def step(last: _Newton) -> _Newton:
        # Sinkhorn's own step comes first, for the light points, which the norms below ignore.
        v = cols.update(model.T.times(rows.update(model.times(last.v))))
        product = model.times(v)
        u = rows.update(product)
        p, q, wanted = u * product, v * model.T.times(u), cols.at(v)
        error = jnp.abs(wanted - q).sum()
        # Damping, as in Levenberg's method, shortens the steps along the weakest links.
        diagonal = q * (1 + error / (4 * _LONGEST_NEWTON_STEP)) + cols.elasticity * wanted

        def hessian_times(z: jax.Array) -> jax.Array:
            by_row = _over(u * model.times(v * z), p) / (1 + rows.elasticity)
            return diagonal * z - v * model.T.times(u * by_row)

        z = _conjugate_gradients(hessian_times, wanted - q, diagonal, error > tol)
        v *= jnp.exp(clamp(z, -_LONGEST_NEWTON_STEP, _LONGEST_NEWTON_STEP))
        return _Newton(v, error, last.steps + 1)

    def goes_on(last: _Newton) -> jax.Array:
        return (last.error > tol) & (last.steps < _MOST_NEWTON_STEPS)

    start = _Newton(jnp.ones_like(cols.masses), jnp.full_like(tol, np.inf), jnp.int32(0))
    return loop(goes_on, step, start).v


class _Descent(NamedTuple):
    z: jax.Array
    residual: jax.Array
    direction: jax.Array
    size: jax.Array  # of the residual, squared
    steps: jax.Array


def _conjugate_gradients(
    times: Callable[[jax.Array], jax.Array],
    right: jax.Array,
    diagonal: jax.Array,
    is_wanted: jax.Array,
) -> jax.Array:
    """A rough solution of `times(z) = right`, preconditioned by the diagonal."""
    inverse = jnp.where(diagonal >= tiny(diagonal), 1 / diagonal, 0)
    first = (right * right * inverse).sum()

    def step(last: _Descent) -> _Descent:
        image = times(last.direction)
        length = last.size / (last.direction * image).sum()
        residual = last.residual - length * image
        size = (residual * inverse * residual).sum()
        direction = residual * inverse + size / last.size * last.direction
        return _Descent(last.z + length * last.direction, residual, direction, size, last.steps + 1)

    def goes_on(last: _Descent) -> jax.Array:
        return is_wanted & (last.size > _CG_RESIDUAL * first) & (last.steps < _MOST_CG_STEPS)

    return light_loop(
        goes_on, step, _Descent(0 * right, right, right * inverse, first, jnp.int32(0))
    ).z
