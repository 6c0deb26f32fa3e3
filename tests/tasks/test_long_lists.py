"""A list is read as it goes, and each calculation in it plans with its own share of the memory."""

import pytest
from ase import Atoms

import dasksparc
from dasksparc.api import list_run, lists
from dasksparc.checkpoint import lists as stores
from dasksparc.cli import execute
from dasksparc.cluster.pool import WorkerPool
from dasksparc.events import RowFinished
from dasksparc.physics.model.prepare import prepare
from dasksparc.scf.solver import Solver
from dasksparc.tasks.side_by_side import dispatch

SOFT = {"xc": "lda", "spacing": 0.5, "vacuum": 4.0, "tolerance": 1e-2}

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")


def dimer(length):
    return Atoms("H2", [(0, 0, 0), (length, 0, 0)])


@pytest.fixture
def short_sight(monkeypatch):
    for module, name, value in (list_run, "FIRST", 2), (dispatch, "WINDOW", 2), (stores, "PAGE", 2):
        monkeypatch.setattr(module, name, value)


def test_the_first_row_comes_before_most_structures_are_looked_at(client, monkeypatch, short_sight):
    read, looked = lists._request, []
    monkeypatch.setattr(lists, "_request", lambda common, atoms: looked.append(atoms) or read(common, atoms))
    table = dasksparc.run_many([dimer(0.7 + index / 1e4) for index in range(1000)], client=client, **SOFT,
                               callback=lambda event: isinstance(event, RowFinished))
    assert len(table) == 1000 and sum(row.converged for row in table) == 1 and len(looked) < 10


def test_a_long_list_resumes_from_the_pages_of_its_store(client, tmp_path, short_sight, capsys):
    lengths, store = [0.7, 0.8, 0.7, 0.9, 0.8], tmp_path / "s"
    dasksparc.run_many(map(dimer, lengths), client=client, checkpoint=store, **SOFT,
                       callback=lambda event: isinstance(event, RowFinished))
    table = dasksparc.resume(store, client=client)
    assert table.converged and [row.atoms.get_distance(0, 1) for row in table] == pytest.approx(lengths)
    assert execute(["info", str(store)]) == 0 and "5 structures" in capsys.readouterr().out
    (store / "inputs" / "1" / "zarr.json").unlink()
    with pytest.raises(dasksparc.InputError, match="Give that command again"):
        dasksparc.resume(store, client=client)


def test_whatever_a_reader_raises_costs_only_its_row(client, monkeypatch):
    def explode(path):
        raise RecursionError

    monkeypatch.setattr(lists, "read_input", explode)
    bad, good = dasksparc.run_many(["deep.json", dimer(0.75)], client=client, **SOFT)
    assert good.converged and "RecursionError" in bad.failure


def room_seen(team, shared, problem):
    team.adopt(solver := Solver(problem, team.client))
    solver.pool.wait_for_workers(lambda *room: None, lambda: None)
    return solver.pool.room[2]


def test_calculations_side_by_side_share_the_memory(client):
    pool, problem = WorkerPool(client, lambda notice: None, 60), prepare(dimer(0.75), SOFT)[0]
    rooms = dict(dispatch.side_by_side(pool, [dispatch.Calculation(problem, room_seen, (problem,))] * 2))
    assert sum(rooms.values()) <= pool.room[2]
