"""Each example in a short form."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import align_clouds
import colour_transfer
import embed_graph
import fit_peaks
import flow_matching
import generator
import learn_costs
import match_keypoints
import morph
import numpy as np
import oracles
import photographs
import pytest
import register_surfaces
import roads
import top_k_classifier
import wasserstein
from common import photograph, shapes
from scipy.optimize import linear_sum_assignment

pytestmark = pytest.mark.usefixtures("default_config")


@pytest.fixture
def figure(tmp_path):
    yield tmp_path / "figure.png"
    assert (tmp_path / "figure.png").stat().st_size > 10_000


@pytest.mark.slow
def test_photographs(figure):
    result, C = photographs.main(figure, size=12), oracles.grid_cost((12, 12), 4)
    a, b = (photograph(name, 12).ravel() for name in ("camera", "astronaut"))
    assert result["lower"] <= oracles.optimum(C, a, b) <= result["upper"] <= result["lower"] + 0.08
    assert result["value"] == pytest.approx(oracles.sinkhorn(C, a, b, 0.8).value, rel=1e-3)


def test_wasserstein(figure):
    result, C = wasserstein.main(figure, size=12), oracles.grid_cost((12, 12), 99)
    a, b = (photograph(name, 12).ravel() for name in ("camera", "coffee"))
    assert result["lower"] <= oracles.optimum(C, a, b) <= result["upper"] <= 1.002 * result["lower"]


def matching_cost(x, y):
    """The exact cost between 400 points of each cloud."""
    rng = np.random.default_rng(0)
    C = oracles.distances(*(rng.choice(z.reshape(-1, z.shape[-1]), 400) for z in (x, y))) ** 2
    return C[linear_sum_assignment(C)].mean()


@pytest.mark.slow
def test_colours_are_transferred(figure):
    source, recoloured, target = colour_transfer.main(figure, steps=80, batch=128).values()
    assert matching_cost(recoloured, target) < 0.2 * matching_cost(source, target)


@pytest.mark.slow
def test_the_generator_learns(figure):
    untrained, trained, data = generator.main(figure, steps=100, batch=128).values()
    assert matching_cost(trained, data) < 0.2 * matching_cost(untrained, data)


@pytest.mark.slow
def test_roads(figure):
    result = roads.main(figure, radius=8)
    assert 8 * result["far"] < result["lower"] <= result["upper"] <= result["lower"] + 0.016


@pytest.mark.slow
def test_partial_transport_finds_displaced_peaks(figure):
    rates = fit_peaks.main(figure, seeds=6, steps=60, tuning=1)
    assert rates["partial OT"] >= 0.5 > rates["L2"]


def test_paired_batches_straighten_a_flow(figure):
    detours = flow_matching.main(figure, steps=300, batch=64)
    assert detours["paired"] - 1 < 0.5 * (detours["independent"] - 1)


@pytest.mark.slow
def test_a_matcher_learns(figure):
    rates = match_keypoints.main(figure, steps=100, keypoints=150)
    assert rates["end"] > max(rates["start"], rates["dustbin"]) + 0.15


@pytest.mark.slow
def test_a_classifier_learns_which_pixels_to_keep(figure):
    accuracies = top_k_classifier.main(figure, steps=300, pixels=8)
    assert accuracies["learned"] > max(accuracies["random"] + 0.1, 0.7)


def test_a_morph_keeps_its_ends_and_moves_its_centre_evenly(figure):
    frames, ends = morph.main(figure, size=16), shapes(16)[:2]
    places = np.indices((16, 16)).reshape(2, -1).T
    first, last = ends.reshape(2, -1) @ places
    assert np.abs(frames.reshape(7, -1) @ places - np.linspace(first, last, 7)).max() < 0.05
    assert np.abs(frames[[0, -1]] - ends).sum() < 0.5 * np.abs(ends[0] - ends[1]).sum()


@pytest.mark.slow
def test_truncation_resists_outliers(figure):
    errors = align_clouds.main(figure, steps=50, points=150)
    assert errors["truncated"] < 0.5 * min(errors["start"], errors["untruncated"])


@pytest.mark.slow
def test_surfaces_are_registered(figure):
    errors = register_surfaces.main(figure, steps=6, points=600)
    assert errors["end"] < 0.3 * errors["start"]


@pytest.mark.slow
def test_a_graph_is_embedded(figure):
    distortions = embed_graph.main(figure, steps=25, points=20, nodes=60)
    assert distortions["end"] < 0.3 * distortions["start"]


@pytest.mark.slow
def test_costs_are_learned_from_flows(figure):
    errors = learn_costs.main(figure, steps=60)
    assert errors["end"] < 0.3 * errors["start"]


@pytest.mark.slow
def test_two_processes_train_together():
    script = Path(photographs.__file__).with_name("two_hosts.py")
    command = [sys.executable, script, "--steps", "10", "--timeout", "150"]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=environment, start_new_session=True
    ) as launcher:
        try:
            output = launcher.communicate(timeout=180)[0]
        except subprocess.TimeoutExpired:
            os.killpg(launcher.pid, signal.SIGKILL)
            raise
    losses = np.array(re.findall(r"process \d of 2: loss ([\d.]+) -> ([\d.]+)", output), float)
    assert launcher.returncode == 0
    assert losses.shape == (2, 2)
    assert (losses[0] == losses[1]).all()
    line = np.linspace(0, 1, 501)
    C = np.minimum(np.abs(line[:, None] - line), 0.03)
    first = oracles.sinkhorn(C, np.ones(501) / 501, 1.2 + np.sin(12 * line), 0.002, tol=1e-6).value
    assert losses[0, 1] < losses[0, 0] == pytest.approx(first, rel=2e-3)
