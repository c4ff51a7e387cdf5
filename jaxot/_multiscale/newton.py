"""Newton steps for what Sinkhorn is slow at: long waves, and plans that are nearly trees."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, spilu

from jaxot._multiscale.entropic import Entropic, Scaled, dot
from jaxot._multiscale.scaling import Engine

_BURST, _LARGEST_OMEGA = 40, 1.9
_TENT, _MOST_TENTS = 4, 2000  # a tent's width in cells, and how many to allow in a plane
_SWEEPS = 4
_FILL = 30  # the factors' entries, over the matrix's, beyond which the smallest are dropped
_CYCLES = {1: 2**20, 2: 2**18, 3: 2**14}  # that factor in about a second, by dimension
_CG_ITERATIONS = 50


def _factored(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with a positive definite matrix, exactly unless the fill outgrows its bound."""
    symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    order = {"permc_spec": "MMD_AT_PLUS_A", "relax": 1, "panel_size": 1}
    return spilu(matrix.tocsc(), 1e-14, _FILL, **order, **symmetric).solve


def _tents(points: np.ndarray, side: float) -> sp.csr_array:
    """Multilinear interpolation from a grid that is a few times coarser than `side`."""
    d, m = points.shape
    places = (points - points.min(1, keepdims=True)) / (_TENT * side or 1)
    # A hash, since outliers make the grid vast. A collision would only tie two nodes together.
    strides = np.array([1, 0x9E3779B1, 0x85EBCA77C2B2AE][:d])
    while len(np.unique(strides @ places.astype(int))) > _MOST_TENTS // max(d - 1, 1) ** 2:
        places /= 1.5
    cubes, within = np.unique(strides @ places.astype(int), return_inverse=True)
    corners = np.array(list(itertools.product((0, 1), repeat=d)))
    nodes = np.unique(cubes[:, None] + corners @ strides, return_inverse=True)[1]
    shares = np.abs(1 - corners[:, :, None] - places % 1).prod(1)
    columns = nodes.reshape(len(cubes), -1)[within].ravel()
    return sp.csr_array((shares.T.ravel(), columns, np.arange(m + 1) << d))


def sinkhorn(
    problem: Entropic, points: np.ndarray, side: float, tol: float, max_iter: int, omega: float
) -> tuple[Scaled, float]:
    """Bursts of Sinkhorn, and between them a Newton step among smooth changes on the columns.

    Sinkhorn passes news from neighbour to neighbour, and so is slow to remove a smooth error. The
    columns are cells of this `side` at these `points`. Also returns the `omega` to go on with.
    """
    engine, (_, j, _, a, b) = Engine.of(problem), problem
    f, g, n_iter, solve = np.zeros(len(a)), np.zeros(len(b)), 0, None
    while True:
        most = min(_BURST, max_iter - n_iter)
        scaled, omega = engine.scaled(f, g, tol, most, min(omega, _LARGEST_OMEGA))
        f, g, n_iter = scaled.f, scaled.g, n_iter + scaled.n_iter
        if scaled.error <= tol or n_iter >= max_iter:
            return scaled._replace(n_iter=n_iter), omega
        plan = problem.matrix(mass := engine.problem.mass(f, g))
        rows, cols = plan.sum(1), np.bincount(j, mass, len(b))
        if solve is None:
            tents = _tents(points, side)
            images, gram = plan @ tents, tents.T @ (sp.diags_array(cols) @ tents)
            hessian = gram - images.T @ (sp.diags_array(1 / rows) @ images)
            units = (gram.diagonal() + 1e-30) ** -0.5
            hessian = sp.diags_array(units) @ hessian @ sp.diags_array(units)
            solve = _factored(hessian + 1e-8 * sp.eye_array(len(units)))
        dg = tents @ (units * solve(units * ((b * cols.sum() - cols) @ tents)))
        df = -(plan @ dg) / rows
        length = problem.step_length(mass, df, dg, dot(b - cols, dg) + dot(a - rows, df))
        f, g = (f + length * df, g + length * dg) if length else (f, g)


def newton(
    problem: Entropic, d: int, tol: float, max_iter: int, damping: float
) -> tuple[Scaled, float]:
    """Damped steps in all directions, in float64. Also returns the damping to go on with.

    At a small reg the plan is nearly a tree, so the Hessian has a small treewidth and little fill.
    """
    i, j, _, a, b = problem
    f, g = np.zeros(len(a)), np.zeros(len(b))
    for n_iter in range(1, max_iter + 1):
        plan, v = problem.matrix(mass := problem.mass(f, g)), np.ones(len(b))
        for _ in range(_SWEEPS):
            u = a / (plan @ v)
            v = b / (u @ plan)
        f, g, rows = f + np.log(u), g + np.log(v), u * (plan @ v)
        mass *= u.take(i) * v.take(j)
        error = np.abs(a - rows).sum()
        if error <= tol or n_iter == max_iter:
            break
        df, dg = _direction(problem, mass, a - rows, max(damping * error, 1e-12), _CYCLES[d])
        length = problem.step_length(mass, df, dg, dot(a - rows, df))
        damping = np.clip(damping * (4 if length < 0.5 else 0.25 if length == 1 else 1), 1e-6, 1e3)
        f, g = (f + length * df, g + length * dg) if length else (f, g)
    return Scaled(f, g, mass * np.minimum(a / rows, 1).take(i), error, n_iter), damping


def _direction(problem: Entropic, mass: Any, residual: Any, shift: float, cycles: int) -> Any:
    """Factor the heaviest pairs: a tree, and up to `cycles` more. Iterate for any others."""
    i, j, _, a, b = problem
    size, roots = len(a) + len(b), np.sqrt(np.concatenate([a, b]))
    shares = mass / np.minimum(a.take(i), b.take(j))
    felt = np.flatnonzero(shares > 1e-3 * np.abs(residual).sum())
    i, j, mass, shares = i.take(felt), j.take(felt) + len(a), mass.take(felt), shares.take(felt)
    sums = np.bincount(i, mass, size) + np.bincount(j, mass, size)
    diagonal, links = sp.diags_array(sums / roots**2 + shift), mass / (roots[i] * roots[j])

    def hessian(pairs: Any) -> Any:
        upper = sp.csr_array((links[pairs], (i[pairs], j[pairs])), (size, size))
        return upper + upper.T + diagonal

    whole, given = hessian(slice(None)), np.pad(residual, (0, len(b))) / roots
    if len(felt) <= size + cycles:
        return np.split(_factored(whole)(given) / roots, [len(a)])
    heaviest = _factored(hessian(np.argpartition(-shares, size + cycles)[: size + cycles]))
    inverse = LinearOperator(whole.shape, heaviest, dtype=float)
    found = cg(whole, given, rtol=0.02, maxiter=_CG_ITERATIONS, M=inverse)[0]
    return np.split(found / roots, [len(a)])
