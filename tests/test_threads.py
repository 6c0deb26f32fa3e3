"""What threads share, and what is done in pieces, comes out as it does in one piece."""

import threading

import numpy as np
import pytest

from dasksparc import threads
from dasksparc.physics.grid import covering
from dasksparc.physics.grid.mesh import Grid
from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.terms.catalogue import terms_of
from dasksparc.physics.terms.interface import DensityTerm, Slab, total_potential
from dasksparc.scf.mixing import Anderson, least_squares


def test_calls_run_at_once_only_where_that_is_allowed():
    assert set(threads.together([threading.get_ident] * 3)) == {threading.get_ident()}
    with threads.using_threads(3):
        assert sorted(threads.together([threading.Barrier(3, timeout=60).wait] * 3)) == [0, 1, 2]
        assert threads.in_parts(lambda *part: part, 2) == [(0, 2), (1, 2)]


def in_pieces(monkeypatch, function):
    for module in "threads", "physics.grid.poisson":
        monkeypatch.setattr(f"dasksparc.{module}.LEAST_NODES", 100)
    monkeypatch.setattr(threads, "STRETCH", 1000)
    monkeypatch.setattr("dasksparc.scf.preconditioner.STRETCH", 100)
    monkeypatch.setattr(covering, "SMALLEST", 2000)
    monkeypatch.setattr(covering, "LARGEST", 2000)
    with threads.using_threads(3):
        return function()


def test_mixing(monkeypatch):
    grid, random = Grid((0, 0, 0), (0.5,) * 3, (17, 19, 16)), np.random.default_rng(0)
    steps = random.uniform(0, 0.1, (4, 2, 2, *grid.shape))

    def mix():
        mixer, history = Anderson(grid, 0.8, 7, 1.3, 2), None
        for field, residual in steps:
            history = mixer.remember(history, field, residual - 0.05)
        return mixer.next_input(history, least_squares(history))

    whole = mix()
    np.testing.assert_allclose(in_pieces(monkeypatch, mix), whole, rtol=0, atol=2e-7)


@pytest.mark.parametrize("settings", [{"discretisation": "paper"}, {"boundary": "direct"}, {"xc": "r2scan"}])
def test_the_terms_of_a_density_that_ends_inside_the_box(settings, water, nodes_of, monkeypatch):
    problem, _ = prepare(water, {"spacing": 0.45, "vacuum": 6.0} | settings)
    planes = problem.grid.box[0]
    terms = [term for term in terms_of(problem).terms if isinstance(term, DensityTerm)]
    r = np.linalg.norm(nodes_of(problem.grid) - problem.positions[0], axis=-1)
    rows = np.stack([np.exp(-r) * (r < 4)] * (1 + any(term.takes_tau for term in terms)))

    def evaluate():
        made = [term.potential(Slab.of(1, planes, planes, rows, term.place(planes))) for term in terms]
        return total_potential(rows.shape, 1, made), [sum(part.energies.values()) for part in made]

    with monkeypatch.context() as patch:
        patch.setattr("dasksparc.physics.terms.xc.covering", lambda marked, box: [box])
        potential, energies = evaluate()
    found = in_pieces(monkeypatch, evaluate)
    np.testing.assert_allclose(found[0], potential, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(found[1], energies, rtol=1e-12)
