"""Dense references in NumPy and SciPy. Nothing here uses jaxot."""

from types import SimpleNamespace

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.special import kl_div


def _softmin(excess, weights, reg):
    """`-reg * log(exp(-excess / reg) @ weights)` for weights of any size."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(weights) - excess / reg
        top = logs.max(1)
        return np.where(
            np.isfinite(top), -reg * (top + np.log(np.exp(logs - top[:, None]).sum(1))), 1e4
        )


def sinkhorn(C, a, b, reg, rho=None, tol=1e-12):
    """Log-domain Sinkhorn, finished by Newton's method, with the primal objective."""
    C, a, b = (np.asarray(x, np.float64) for x in (C, a, b))
    C = np.where(C >= 1e30, np.inf, C)
    tol = max(tol, 1e-15 * np.abs(C[np.isfinite(C)]).max() / reg)
    b = b if rho else b * a.sum() / b.sum()
    finite = C[np.isfinite(C)]
    f, g = np.zeros(len(a)), np.zeros(len(b))

    def plan(f, g, reg):
        with np.errstate(divide="ignore", over="ignore"):
            return np.exp(np.log(a)[:, None] + np.log(b) + (f[:, None] + g - C) / reg)

    def sweep(g, reg):
        shrink = rho / (rho + reg) if rho else 1
        f = shrink * _softmin(C - g, b, reg)
        return f, shrink * _softmin(C.T - f, a, reg)

    def residual(f, g, reg):
        P = plan(f, g, reg)
        targets = np.r_[a, b] * (np.exp(-np.r_[f, g] / rho) if rho else 1)
        return P, targets, targets - np.r_[P.sum(1), P.sum(0)]

    halvings = int(np.log2(max(np.ptp(finite) / reg, 1)))
    for level in reg * 2.0 ** np.arange(halvings, -1, -1):
        for _ in range(3000):
            for _ in range(5):
                f, g = sweep(g, level)
            P, targets, gap = residual(f, g, level)
            error = np.abs(gap).sum() / P.sum()
            if error < (tol if level == reg else 1e-4):
                break
            hessian = np.block([[np.diag(P.sum(1)), P], [P.T, np.diag(P.sum(0))]]) / level
            hessian += (
                np.diag(targets / rho if rho else 0 * targets) + 1e-13 * np.eye(len(gap)) / level
            )
            step = np.linalg.solve(hessian, gap)
            for length in min(1, 30 * level / np.abs(step).max()) * 0.5 ** np.arange(8):
                trial = f + length * step[: len(a)], g + length * step[len(a) :]
                if np.abs(residual(*trial, level)[2]).sum() < np.abs(gap).sum():
                    f, g = trial
                    break
        else:
            raise AssertionError(f"The oracle stopped at error {error}.")

    transport_cost = (P * np.where(P > 0, C, 0)).sum()
    value = transport_cost + reg * kl_div(P, np.outer(a, b)).sum()
    if rho:
        value += rho * (kl_div(P.sum(1), a).sum() + kl_div(P.sum(0), b).sum())
    return SimpleNamespace(value=value, transport_cost=transport_cost, plan=P, f=f, g=g)


def relaxed(C, a, b, reg, rho=None, mass=None):
    """Block ascent on the dual, with a penalty for each side or with only some mass to move."""
    f, g, shift = np.zeros(len(a)), np.zeros(len(b)), 0.0
    for _ in range(200_000):
        before = np.r_[f, g, shift]
        if rho:
            f = _softmin(C - g, b, reg) * (1 - reg / (reg + rho[0]))
            g = _softmin(C.T - f, a, reg) * (1 - reg / (reg + rho[1]))
        else:
            f = np.minimum(_softmin(C - g - shift, b, reg), 0)
            g = np.minimum(_softmin(C.T - f - shift, a, reg), 0)
            shift = reg * np.log(mass / (a @ np.exp((f[:, None] + g - C) / reg) @ b))
        if np.abs(np.r_[f, g, shift] - before).max() < 1e-14:
            break
    plan = np.outer(a, b) * np.exp((f[:, None] + g + shift - C) / reg)
    value = (plan * C).sum() + reg * kl_div(plan, np.outer(a, b)).sum()
    for axis, weights, penalty in zip((1, 0), (a, b), rho or (), strict=False):
        value += penalty * kl_div(plan.sum(axis), weights).sum() if 0 < penalty < np.inf else 0
    return SimpleNamespace(value=value, plan=plan)


def steps(C, a, b, reg, count, rho=(np.inf, np.inf), f=0.0):
    """Exactly `count` log-domain iterations, columns first, and the dual objective at the end."""
    C, a, b = (np.asarray(x, np.float64) for x in (C, a, b))
    b = b if min(rho) < np.inf else b * a.sum() / b.sum()
    for _ in range(count):
        g = _softmin(C.T - f, a, reg) / (1 + reg / rho[1])
        f = _softmin(C - g, b, reg) / (1 + reg / rho[0])
    with np.errstate(divide="ignore"):
        logs = np.log(a)[:, None] + np.log(b) + (f[:, None] + g - C) / reg
    P, sides = np.exp(logs), ((a, f, rho[0]), (b, g, rho[1]))
    value = sum(w @ (x if r == np.inf else -r * np.expm1(-x / r)) for w, x, r in sides)
    return SimpleNamespace(
        value=value - reg * (P.sum() - a.sum() * b.sum()),
        transport_cost=(P * np.where(P > 0, C, 0)).sum(),
        error=np.abs(P.sum(0) - b * np.exp(-g / rho[1])).sum() / P.sum(),
        plan=P,
        log_plan=logs,
        f=f,
        g=g,
    )


def plain_passes(C, a, b, reg, tol, limit):
    """The iterations of plain Sinkhorn until its error is `tol` and no point is off by half."""
    g = np.zeros(len(b))
    for count in range(1, limit):
        following = _softmin(C.T - _softmin(C - g, b, reg), a, reg)
        ratio, g = np.exp(np.minimum((g - following) / reg, 99)), following
        if count > 1 and b @ np.abs(ratio - 1) <= tol and 0.5 < ratio.min() <= ratio.max() < 2:
            return count
    return None


def optimum(C, a, b):
    """The exact transport cost, from HiGHS."""
    C, a, b = (np.asarray(x, np.float64) for x in (C, a, b))
    n, m = C.shape
    sums = scipy.sparse.vstack(
        [
            scipy.sparse.kron(scipy.sparse.eye_array(n), np.ones((1, m))),
            scipy.sparse.kron(np.ones((1, n)), scipy.sparse.eye_array(m)),
        ]
    )
    options = {
        "primal_feasibility_tolerance": 1e-10,
        "dual_feasibility_tolerance": 1e-10,
        "presolve": False,
    }
    marginals = np.r_[a / a.sum(), b / b.sum()]
    result = scipy.optimize.linprog(C.ravel(), A_eq=sums, b_eq=marginals, options=options)
    assert result.success, result.message
    return a.sum() * result.fun


def rounded(P, a, b):
    """The paper's Algorithm 4."""
    P = P * np.minimum(a / P.sum(1), 1)[:, None]
    P = P * np.minimum(b / P.sum(0), 1)
    p, q = a - P.sum(1), b - P.sum(0)
    return P + np.outer(p, q) / p.sum()


def barycenter(C, histograms, weights, reg):
    """Iterated Bregman projections, with no debiasing."""
    kernel, scalings = np.exp(-C / reg), np.ones(histograms.shape)
    for _ in range(2000):
        received = (histograms / (scalings @ kernel.T)) @ kernel
        mean = np.exp(weights @ np.log(received))
        scalings = mean / received
    return mean


def slope(function, step=1e-4):
    """The derivative at 0 by a five-point central difference."""
    return (8 * (function(step) - function(-step)) - function(2 * step) + function(-2 * step)) / (
        12 * step
    )


def curvature(function, step=2e-3):
    near, far = function(step) + function(-step), function(2 * step) + function(-2 * step)
    return (16 * near - far - 30 * function(0.0)) / (12 * step**2)


def distances(x, y, period=np.inf):
    gaps = np.abs(np.asarray(x)[:, None] - np.asarray(y)[None]) % period
    return np.linalg.norm(np.minimum(gaps, period - gaps), axis=-1)


def grid_cost(shape, radius, p=2, spacing=1.0, periodic=False):
    points = np.indices(shape).reshape(len(shape), -1).T * spacing
    period = np.where(periodic, np.multiply(shape, spacing), np.inf)
    return np.minimum(distances(points, points, period), radius) ** p


def distortion(A, B, P):
    return sum(
        P[i] @ ((A[i, None, :, None] - B[:, None]) ** 2 * P).sum((1, 2)) for i in range(len(A))
    )


def gromov_cost(A, B, P, fused=None, alpha=1.0):
    """The gradient in P of all but the KL terms."""
    p, q, A2, B2 = P.sum(1), P.sum(0), A**2, B**2
    gradient = ((A2 + A2.T) @ p)[:, None] + (B2 + B2.T) @ q - 2 * (A @ P @ B.T + A.T @ P @ B)
    return gradient if fused is None else alpha * gradient + (1 - alpha) * fused


def gromov_value(A, B, P, a, b, reg, fused=None, alpha=1.0, rho=None):
    value = reg * kl_div(P, np.outer(a, b)).sum() + alpha * distortion(A, B, P)
    if fused is not None:
        value += (1 - alpha) * (P * np.where(P > 0, fused, 0)).sum()
    if rho:
        value += rho * (kl_div(P.sum(1), a).sum() + kl_div(P.sum(0), b).sum())
    return value


def gromov(A, B, P, a, b, reg, fused=None, alpha=1.0, rho=None):
    """The stationary plan next to P."""

    def residual(P):
        return sinkhorn(gromov_cost(A, B, P, fused, alpha), a, b, reg, rho, tol=1e-13).plan - P

    P = scipy.optimize.anderson(
        residual, P, alpha=1, M=10, f_tol=1e-12, maxiter=200, line_search=None
    )
    P = P + residual(P)
    value = gromov_value(A, B, P, a, b, reg, fused, alpha, rho)
    return SimpleNamespace(value=value, plan=P, distortion=distortion(A, B, P))
