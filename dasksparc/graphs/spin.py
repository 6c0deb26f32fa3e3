"""The graph of ⟨S²⟩: the spin-up orbitals visit the spin-down ones, and each meeting gives one number."""

import numpy as np
from distributed import Future

from dasksparc.graphs.engine import Engine
from dasksparc.graphs.graph import Graph
from dasksparc.graphs.orbitals import Block, Orbitals
from dasksparc.physics.analysis import spin
from dasksparc.physics.grid.mesh import common
from dasksparc.physics.orbitals.projectors import Projectors

EMPTY = 1e-9  # electrons

Rows = tuple[range, np.ndarray, np.ndarray]  # some states of one spin, their packed orbitals, and their projections


def spin_squared(engine: Engine, orbitals: Orbitals, occupations: np.ndarray) -> float:
    """Each turn of a ring is a graph with copies of its own, so that no worker comes to hold all the blocks."""
    if orbitals.spins == 1:
        return 0.0
    ups, downs = (_occupied(orbitals, row) for row in occupations)
    pool, projectors, paired = engine.pool, engine.geometry.projectors, 0.0
    turns = min(len(engine.layout.threads), len(downs)) if ups else 0
    hosts = [downs[len(downs) * turn // turns : len(downs) * (turn + 1) // turns] for turn in range(turns)]
    for turn in range(turns):
        graph = Graph(pool.run)
        guests = graph.stage("forces", _rows, [(None, (projectors, 0, *up)) for up in ups])
        visited = (hosts[(place + turn) % turns] for place in range(len(ups)))
        calls = [(None, (projectors, occupations, guest, *map(list, zip(*host, strict=True))))
                 for guest, host in zip(guests, visited, strict=True)]
        paired += sum(pool.gather(*graph.submit(pool.client, graph.stage("forces", _paired, calls))))
    return spin.spin_squared(occupations, paired)


def _occupied(orbitals: Orbitals, occupations: np.ndarray) -> list[tuple[range, Future]]:
    filled = range(np.flatnonzero(occupations > EMPTY).max(initial=-1) + 1)
    return [(states, block) for held, block in orbitals.blocks if (states := common(held, filled))]


def _rows(projectors: Projectors, row: int, states: range, block: Block) -> Rows:
    packed = np.array([block.packed(row, state, projectors.domain) for state in states])
    return states, packed, np.array([projectors.project(orbital) for orbital in packed])


def _paired(
    projectors: Projectors, occupations: np.ndarray, guest: Rows, runs: list[range], blocks: list[Block]
) -> float:
    (ups, left, on_left), paired = guest, 0.0
    for downs, right, on_right in (_rows(projectors, 1, *held) for held in zip(runs, blocks, strict=True)):
        overlaps = left @ right.T
        if projectors.overlaps is not None:
            overlaps += on_left @ projectors.times(projectors.overlaps, on_right).T
        paired += spin.paired_electrons(occupations[0, ups], occupations[1, downs], overlaps)
    return paired
