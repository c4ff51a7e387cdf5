"""Proven bounds on the optimum of transport without regularisation, for `approx_ot`.

    OPT = min <P, C>  over P >= 0 with P @ 1 = a and P.T @ 1 = b.

Any such plan P, and any potentials with `f[i] + g[j] <= C[i, j]`, give a *bracket* by weak duality:

    a @ f + b @ g  <=  OPT  <=  <P, C>.

Sinkhorn's solution only suggests P, f and g. They are made feasible afterwards, so the bracket
holds however badly the solve went, and whatever the status. The *gap* is `upper - lower`, and the
*width* is the largest gap that the caller accepts. The status is CONVERGED exactly when the gap,
plus a margin, is within the width: see `Bracket.judged`.

The bracket is for the exact values of the caller's numbers, although all is computed in floating
point. The *exact weights* are the caller's, each over their exact total. Three errors stand in the
way:

    error                                   remedy                                      file
    the computed costs are not exact        f and g are feasible for a `floor` below    enclosure
                                            C, and P is priced at a `ceiling` above it
    P misses the exact weights by a few     measure by how much, and add the most       measuring,
    ulp, even once it has been rounded      that a repair could cost                    repair
    the bounds' own sums are not exact      move each bound outwards by a margin        margins

`bounds.py` puts these together, and drivers call it through `certifier.py`. A *driver* chooses the
problems to solve, and affects only how narrow the bracket is. It is `adaptive.py` or `paper.py`,
and `equal.py` wraps either. Concrete points in few dimensions go to `_multiscale` instead, which
has bounds of its own.

The proof assumes these things:

- If pairs are forbidden, the exact weights have a plan on the allowed ones. Weights that miss
  having one by only a few ulps may get a finite upper bound, although OPT is inf.
- No weight underflows in the dtype.
- A product on a grid, or a sum of rank one, is within `product_ulps`: see `measuring.py`.
- With dear entries, the other allowances also cover the cancelling of the background's price. That
  is at most `product_ulps` of `reg / e`: see `upper_bound`.
- Two passes over a full cost agree on a product with P to 1%: see `routing.py`. That share is of
  the repair's cost, not of the bound.
- Dividing by a power of two is exact, and so is the root of a power of four. Other functions are as
  accurate as `_platforms/accuracy.py` says.
- A full grid has at most six axes, or else `f + g <= C` may fail by an ulp: see `margins.py`.

Conventions:

- To *round* a plan is to move it onto given marginals (Song and Zhou, Algorithm 4). The error of
  arithmetic is called floating-point error here, and `k` *ulps* of x are `k * eps * |x|`.
- The plan has a mass of 1, and the caller's mass multiplies the bounds afterwards.
- Both bounds are stored less the cost's `reference`, which is the number nearest 0 in the range of
  the costs. That saves digits, and lowers the cost of every plan of mass 1 by the same constant.
- A *forbidden* pair has an infinite cost. The others are *allowed*.
- In partial transport, the constraints are `P @ 1 <= cap * a`, the same for b, and a mass of 1.
"""
