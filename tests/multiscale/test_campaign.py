"""The certificate, against POT's network simplex. `--problems 2000` makes it a campaign."""

import warnings

import numpy as np
import oracles
import ot

import jaxot
from jaxot import costs

IMAGES = ["smooth", "equal", "shifted", "noise", "disjoint", "black", "one-hot", "tiny"]
CLOUDS = ["plain", "same law", "permuted", "duplicates", "collinear", "crossed", "clusters"]
CLOUDS += ["outliers", "lopsided", "far", "zeros", "integers"]


def image_problem(kind, rng):
    d = rng.choice([1, 2, 2, 2, 3])
    shape = tuple(rng.integers(2, (300, 22, 8)[d - 1], d))
    places = np.indices(shape).reshape(d, -1).T

    def bump():
        return np.exp(-(((places - rng.random(d) * shape) / (0.3 * np.array(shape))) ** 2).sum(1))

    a, b = bump() + bump(), bump() + 0.01
    if kind in ("equal", "shifted"):
        a = a * rng.random(len(a)) * (rng.random(len(a)) < 0.8) + 1e-3 * (a == a.max())
        b = np.roll(a.reshape(shape), kind == "shifted", 0).ravel()
    elif kind == "noise":
        a, b = rng.random((2, len(a)))
    elif kind == "disjoint":
        left = places[:, 0] < shape[0] // 2
        a, b = a * left, b * ~left
    elif kind == "black":
        a, b = (x * (x >= np.quantile(x, 0.9)) for x in (a, b))
    elif kind == "one-hot":
        a, b = (np.eye(len(a))[rng.integers(len(a))], np.eye(len(a))[rng.integers(len(a))] + b)
        b = np.floor(b) if rng.random() < 0.5 else b
    elif kind == "tiny":
        a, b = 10 ** rng.uniform(-30, 0, (2, len(a)))
    spacing = np.float32(10 ** rng.uniform(-1, 1, d)) if rng.random() < 0.3 else np.ones(d)
    periodic, p = rng.random(d) < 0.15, rng.choice([2, 2, 2, 1, 1.5, 3])
    options = {"p": p, "spacing": spacing.tolist(), "periodic": periodic.tolist()}
    period = np.where(periodic, shape * np.float64(spacing), np.inf)
    C = oracles.distances(places * spacing, places * spacing, period) ** p
    return costs.grid(shape, **options), C, a, b


def cloud_problem(kind, rng, dtype):
    d, (n, m) = rng.choice([1, 2, 2, 3]), rng.integers(1, 400, 2)
    n, m = (rng.integers(1, 8), 3 * m) if kind == "lopsided" else (n, m)
    x, y = rng.normal(size=(n, d)), rng.normal(size=(m, d)) * rng.uniform(0.1, 3) + rng.normal()
    a, b = (rng.random(k) + 0.05 if rng.random() < 0.5 else np.ones(k) for k in (n, m))
    if kind == "same law":
        x, y = rng.random((n, d)), rng.random((m, d))
    elif kind == "permuted":
        a, y, b = np.ones(n), rng.permutation(x), np.ones(n)
    elif kind == "duplicates":
        x, y = x[rng.integers(n // 9 + 1, size=n)], x[rng.integers(n // 4 + 1, size=m)] + 0.1
    elif kind in ("collinear", "crossed"):
        x, y = x[:, :1] * np.ones(d), y[:, :1] * np.r_[-1 if kind == "crossed" else 1, [1] * d][:d]
    elif kind == "clusters":
        centres = rng.normal(size=(rng.integers(2, 7), d)) * 10 ** rng.uniform(0.5, 3)
        for cloud in (x, y):
            shares = rng.dirichlet(np.ones(len(centres)))
            cloud += centres[rng.choice(len(centres), len(cloud), p=shares)]
    elif kind == "outliers":
        x[: rng.integers(3)] *= 10 ** rng.uniform(1, 6)
        y[: rng.integers(1, 3)] *= 10 ** rng.uniform(1, 6)
    elif kind == "far":
        x, y = (z * 10.0 ** rng.integers(-6, 3) + 1e3 * rng.integers(2) for z in (x, y))
    elif kind == "zeros":
        a[1:], b[1:] = a[1:] * (rng.random(n - 1) < 0.3), b[1:] * (rng.random(m - 1) < 0.3)
    elif kind == "integers":
        x, y = np.rint(3 * x), np.rint(3 * y)
    x, y, p = x.astype(dtype), y.astype(dtype), rng.choice([2, 2, 2, 1, 1.5, 3])
    period = np.float32(rng.uniform(1, 5)) if rng.random() < 0.1 and kind != "far" else None
    places = (np.fmod(np.float64(z), np.float64(period or np.inf)) for z in (x, y))
    C = oracles.distances(*places, np.float64(period or np.inf)) ** p
    return costs.points(x, y, p=p, period=period), C, a, b


def problem(seed):
    rng, kind = np.random.default_rng(seed), (IMAGES + CLOUDS)[seed % len(IMAGES + CLOUDS)]
    dtype = rng.choice([np.float32, np.float64])
    build = image_problem(kind, rng) if kind in IMAGES else cloud_problem(kind, rng, dtype)
    cost, C, a, b = build
    a, b = ((x / x.sum()).astype(dtype) for x in (a, b))
    return kind, cost, C, a, b, rng.choice([1e-2, 1e-3, 1e-3, 1e-4])


def faults(res, C, a, b, accuracy):
    eps, (a, b) = np.finfo(a.dtype).eps, (np.float64(x) for x in (a, b))
    b = b * a.sum() / b.sum()
    f, g, lower, value = (np.float64(x) for x in (res.f, res.g, res.lower_bound, res.value))
    # Forming the plan on the device would compile for each problem.
    pairs = res.plan._coupling.pairs
    i, j, mass = map(np.asarray, (pairs.rows, pairs.cols, pairs.masses))
    i, j, mass = (x[i < len(a)] for x in (i, j, mass))
    top = C.max() or 1
    optimum, slack = top * ot.emd2(a, b, C / top, numItermax=10**7), 1e-12 * top  # the oracle's own
    missed = sum(np.abs(np.bincount(k, mass, len(x)) - x).sum() for k, x in ((i, a), (j, b)))
    checks = {
        "bracket": lower - slack <= optimum <= value + slack,
        "potentials": (f[:, None] + g <= C * (1 + 1e-15) + 1e-17 * C.max()).all(),
        "lower bound": 0 <= a @ f + b @ g - lower <= 1e-5 * (a @ abs(f) + b @ abs(g)) + 1e-12,
        "marginals": missed <= 4 * eps + 1e-12 and (mass >= 0).all(),
        "value": 0 <= value - mass @ C[i, j] <= 1e-5 * (a @ abs(f) + b @ abs(g)) + 1e-12,
        "width": not res.converged or value - lower <= accuracy * value,
        # Float32 potentials cannot certify an optimum that is far smaller than they are.
        "converged": res.converged or accuracy * value < 30 * eps * (a @ abs(f) + b @ abs(g)),
        "zero": optimum != 0 or value == 0,
    }
    return [name for name, holds in checks.items() if not holds]


def test_the_bracket_the_plan_and_the_potentials_hold(request):
    failures = {}
    for seed in range(request.config.getoption("--problems") or 60):
        kind, cost, C, a, b, accuracy = problem(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxot.ConvergenceWarning)
            res = jaxot.approx_ot(cost, a, b, relative_accuracy=accuracy)
        if found := faults(res, C, a, b, accuracy):
            failures[seed] = kind, found
    assert not failures
