import json
import pickle

import numpy as np
import pytest

from dasksparc.events import Finished, Notice, Step
from dasksparc.views.field import MOST_NODES, Field, richest_plane
from dasksparc.views.frame import board_frame, frame
from dasksparc.views.history import MOST_FINISHED_RUNS, MOST_STEPS, Board, History


def history_of(started, *events):
    history = History(started)
    for event in events:
        history.add(event)
    return history


def step(task, number, temperature=None):
    return Step(task, number, -1.0 - number, 0.1, np.zeros((2, 3)), 4, temperature, temperature and -0.5)


def test_time_left_follows_the_rate_of_the_residual(started, iteration):
    shown = frame(history_of(started, *map(iteration, (1, 2, 3))))
    assert dict(shown["tiles"])["Time left"] == "about 6.0 s, 3 iterations"
    assert shown["panels"]["residual"]["models"]["trend"]["data"] == {"x": [3, 6], "y": [1e-3, 1e-6]}


def test_a_stalled_scf_gets_no_estimate(started, iteration):
    shown = frame(history_of(started, *(iteration(n, residual=0.01) for n in range(1, 6))))
    assert dict(shown["tiles"])["Time left"] == "residual is not falling"


def test_the_estimate_ignores_earlier_geometries(started, iteration):
    events = [*map(iteration, range(1, 7)), step("relax", 0), *map(iteration, (1, 2, 3))]
    assert dict(frame(history_of(started, *events))["tiles"])["Time left in this SCF"] == "about 6.0 s, 3 iterations"


def test_the_gap_spans_the_highest_full_and_lowest_empty_level(started, iteration):
    band = frame(history_of(started, iteration(1)))["panels"]["levels"]["models"]["gap"]
    assert (band["bottom"], band["top"]) == pytest.approx((-0.4, 0.1))


def test_relaxation_adds_forces_and_dynamics_temperature(started, iteration):
    relaxing = frame(history_of(started, iteration(1), step("relax", 0)))["panels"]
    moving = frame(history_of(started, iteration(1), step("md", 0, 300.0)))["panels"]
    assert relaxing["force"]["models"]["points"]["data"]["y"] == [0.1] and "temperature" not in relaxing
    assert moving["temperature"]["models"]["points"]["data"]["y"] == [300.0]
    assert moving["steps"]["models"]["total"]["data"]["y"] == [-0.5]


@pytest.mark.parametrize("outcome", ["not converged", "stopped", "failed"])
def test_a_run_that_ends_early_says_it_is_not_converged(started, iteration, outcome):
    assert "NOT CONVERGED" in frame(history_of(started, iteration(1), Finished(outcome)))["status"]


def test_a_stopped_relaxation_is_not_converged_though_its_scf_is(started, iteration):
    events = iteration(7, converged=True), step("relax", 0), Finished("stopped")
    assert frame(history_of(started, *events))["status"] == "stopped, NOT CONVERGED"


def test_a_run_waits_until_its_next_iteration(started, iteration):
    history = history_of(started, Notice("waiting", "There are no workers."))
    assert frame(history)["status"] == "waiting for workers"
    history.add(iteration(1))
    assert frame(history)["status"] == "running"


def test_a_diverged_run_still_gives_valid_json(started, iteration):
    bad = [iteration(n, free_energy=np.nan, residual=np.inf, fermi_level=np.nan) for n in (1, 2, 3)]
    history = history_of(started, *bad)
    history.show(Field(started.origin, started.spacing, bad[0].density * np.nan), started.positions)
    shown = json.loads(json.dumps(frame(history), allow_nan=False))
    assert shown["panels"]["residual"]["models"]["points"]["data"]["y"] == [None] * 3


def test_memory_stays_flat_and_a_trajectory_keeps_its_span(started, iteration):
    history, sizes, one = history_of(started, Notice("recovery", "A worker was lost.")), [], iteration(1)
    for number in range(8000):
        for event in one, step("md", number, 300.0), Notice("checkpoint", "Saved."):
            history.add(event)
        if number + 1 in (2000, 8000):
            sizes.append(len(pickle.dumps(history)))
    assert sizes[1] < 1.05 * sizes[0]
    numbers = [kept.number for kept in history.steps]
    assert (numbers[0], numbers[-1]) == (0, 7999) and MOST_STEPS / 2 <= len(numbers) <= MOST_STEPS
    assert history.notices[0][1].kind == "recovery"


def test_old_finished_runs_are_forgotten_and_a_running_one_is_shown_first(started):
    board = Board()
    board.post("long", [(1.0, started)], None)
    for run in range(30):
        board.post(str(run), [(2.0, started), (3.0, Finished("converged"))], None)
    assert list(board.runs) == ["long", *map(str, range(30 - MOST_FINISHED_RUNS, 30))]
    assert board_frame(board)["run"]["id"] == "long"
    assert board_frame(board, "29")["run"]["id"] == "29"


def test_a_thinned_field_keeps_its_values_in_their_places():
    origin, spacing, shape = (-3.0, 1.0, 2.0), (0.1, 0.2, 0.3), (200, 40, 101)

    def ramp(origin, spacing, shape):
        x, y, z = np.ix_(*(a + h * np.arange(n) for a, h, n in zip(origin, spacing, shape, strict=True)))
        return (x + 10 * y + 100 * z)[None]

    thin = Field(origin, spacing, ramp(origin, spacing, shape)).thinned()
    assert max(thin.shape) <= MOST_NODES and thin.shape[1] == 40
    np.testing.assert_allclose(thin.values, ramp(thin.origin, thin.spacing, thin.shape), rtol=1e-6)


def test_the_first_plane_is_that_of_a_flat_molecule():
    assert richest_plane(np.array([[0.0, 2.5, 0.2], [1.4, 2.5, -0.9], [-1.4, 2.5, -0.9]])) == (1, 2.5)
