"""The graphs of linear response. A block has the response orbitals of a few occupied ones, in every trial vector.

    each block: combine, take residuals, precondition  →  its share of δρ, to batches of vectors  →  kernels
                                                       →  δH back to the blocks  →  shares of the small matrices

Every worker has all the occupied orbitals. Response orbitals leave their worker only for exact exchange.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef
from distributed import Future

from dasksparc.graphs.engine import Engine
from dasksparc.graphs.exchange import exchange
from dasksparc.graphs.graph import Graph, add
from dasksparc.graphs.layout import Share
from dasksparc.graphs.terms import Potential
from dasksparc.physics.grid.mesh import common
from dasksparc.physics.model.widening import widened
from dasksparc.physics.orbitals.hamiltonian import rough_upper_bound
from dasksparc.physics.orbitals.projectors import Projectors
from dasksparc.physics.orbitals.rounding import Rounded
from dasksparc.physics.response import guess, trials
from dasksparc.physics.response.character import Character, character
from dasksparc.physics.response.coupling import Coupling, pair_interaction
from dasksparc.physics.response.empty import true_empty_orbitals, with_empty_orbitals
from dasksparc.physics.response.exchange import exchange_actions
from dasksparc.physics.response.reference import Boxes, LocalOperator, Reference, Space, Spin
from dasksparc.physics.response.trials import Equation, OrbitalRun, Trials
from dasksparc.physics.terms.catalogue import terms_of
from dasksparc.physics.terms.variables import TermSet, Variables

PHASE = "response"
BLOCK_ORBITALS, MOST_ROUNDS = 4, 4  # a thread has several blocks, so that each is freed while the next is made


@dataclass(frozen=True, eq=False)
class SpinOrbitals:
    """What the client keeps of a `Spin`. It is on the ground state's domain until it has `model_levels`."""

    orbitals: np.ndarray  # packed values: the occupied, and then some empty ones
    levels: np.ndarray
    model_levels: np.ndarray | None = None
    names: np.ndarray | None = None  # as `character` takes them


class Parcel(NamedTuple):
    """From a block to a batch."""

    run: OrbitalRun
    sources: np.ndarray
    vectors: np.ndarray | None


class Responder:
    """One ground state's response on one set of workers. Any method may raise WorkersLostError."""

    def __init__(self, engine: Engine, ground: Variables, triplets: bool) -> None:
        self.engine, self._ground, self._first = engine, ground, engine.layout.threads[0]
        graph, terms = Graph(engine.pool.run), engine.terms
        if triplets:
            terms = terms_of(engine.problem.unrestricted())
            ground = Variables(ground.fields.repeat(2, axis=0) / 2, ground.matrices.repeat(2, axis=0) / 2)
        last = engine.layout.threads[-1][0]
        given = graph.data("density", [(last, terms), (last, ground)])
        [self._coupling] = self._submit(graph, [graph.single("potential", last, Coupling.of, *given, triplets)])
        self._boxes: Future | None = None
        self._basis: list[list[Any]] = []  # for each block, its coupled trials
        self._new: list[Any] = []  # and those that are not coupled yet

    def place(self, spins: Sequence[SpinOrbitals], empty: int) -> list[SpinOrbitals]:
        """In the ground state's box. It finds so many empty orbitals, unless they are known."""
        self._boxes = None
        return self.widen(0, [len(spin.levels) for spin in spins], spins, empty)

    def widen(self, margin: int, deep: Sequence[int], spins: Sequence[SpinOrbitals], empty: int) -> list[SpinOrbitals]:
        """The same in a box that is wider by so many nodes, for all but the deep orbitals of each spin."""
        engine, problem = self.engine, widened(self.engine.problem, margin)
        layout = replace(engine.layout, grid=problem.grid)
        wide = Engine(engine.pool, problem, layout) if margin else engine
        ground = replace(self._ground, fields=np.pad(self._ground.fields, [(0, 0), *[(margin, margin)] * 3]))
        engines = [wide]
        if wide.terms.needs_orbitals:
            engines.append(Engine(engine.pool, replace(problem, settings=problem.settings.replace(xc="pbe")), layout))
        held, graph = [own.effective_potential(ground, {}) for own in engines], Graph(engine.pool.run)
        [given] = graph.data("orbitals", [(self._first[0], tuple(spins))])
        boxes = graph.threaded(PHASE, self._first, _boxes, self._boxes, tuple(deep), wide.geometry.projectors,
                               wide.geometry.remote_terms, [own.potential for own in held], given, empty)
        kept = [graph.single(PHASE, self._first[0], _kept, boxes)] if spins[0].names is None else []
        self._boxes, *fetched = self._submit(graph, [boxes, *kept])
        self._blocks = _blocks(engine, deep, [len(spin.levels) for spin in spins],
                               problem.domain.size / engine.problem.domain.size)
        found = engine.pool.gather(fetched, also=[self._boxes, self._coupling])
        return found[0] if found else list(spins)

    def among_pairs(self, pairs: np.ndarray) -> np.ndarray:
        """A and B."""
        graph, layout = Graph(self.engine.pool.run), self.engine.layout
        calls = [(share.worker, (self._boxes, self._coupling, pairs, share.items))
                 for share in layout.deal(np.ones(len(pairs)), layout.width)]
        return np.hstack(self._compute(graph, graph.stage(PHASE, guess.pair_rows, calls)))

    def begin_with_pairs(self, pairs: np.ndarray, coefficients: np.ndarray) -> None:
        graph = Graph(self.engine.pool.run)
        self._begin(graph, self._on_blocks(graph, _first_vectors, [run for run, _ in self._blocks],
                                           shared=[self._boxes, pairs, coefficients]))

    def begin_with(self, vectors: Sequence[Rounded]) -> None:
        graph = Graph(self.engine.pool.run)
        sent = graph.data("response", [(share.worker, tuple(vectors[share.items.start : share.items.stop]))
                                       for _, share in self._blocks])
        self._begin(graph, self._on_blocks(graph, _restored, [run for run, _ in self._blocks], sent,
                                           shared=[self._boxes]))

    def _begin(self, graph: Graph, made: list[TaskRef]) -> None:
        self._basis = [[] for _ in self._blocks]
        self._new, _ = self._kept(graph, made, [])

    def couple(self, chosen: np.ndarray, live: np.ndarray, tamm_dancoff: bool) -> tuple[np.ndarray, np.ndarray]:
        """Adds these of the new vectors to the basis, with only the orbitals that `live` has for each. Returns their
        rows of S, A and B, and their dipoles."""
        graph, layout, shares = Graph(self.engine.pool.run), self.engine.layout, [share for _, share in self._blocks]
        batches, runs = layout.deal(np.ones(len(chosen)), layout.width), tuple(run for run, _ in self._blocks)
        new = self._on_blocks(graph, Trials.only, self._new, [live[own.items] for own in shares], shared=[chosen])
        sent = self._on_blocks(graph, _sources, new, shared=[self._boxes, self.engine.terms.needs_orbitals,
                                                             tuple(batch.items for batch in batches)])
        [arrived] = exchange(graph, sent, shares, batches)
        made = graph.stage("potential", _couple, [
            (batch.worker, (self._boxes, self._coupling, tiles, runs))
            for batch, tiles in zip(batches, arrived, strict=True)])
        [back] = exchange(graph, made, batches, shares)
        coupled = self._on_blocks(graph, _coupled, new, back, shared=[self._boxes])
        parts = self._on_blocks(graph, _products, [[*old, own] for old, own in zip(self._basis, coupled, strict=True)],
                                shared=[self._boxes, tamm_dancoff])
        dipoles = graph.items(PHASE, made, 1)
        held, found = self._kept(graph, coupled, [*dipoles, *graph.reduce(PHASE, parts)], self._new)
        self._basis = [[*old, own] for old, own in zip(self._basis, held, strict=True)]
        return add(found[len(dipoles) :]), np.vstack(found[: len(dipoles)])

    def advance(
        self, rotation: np.ndarray, equations: Sequence[Equation], wanted: int
    ) -> tuple[np.ndarray, list[Rounded]]:
        """Turns the basis, and makes a new vector for each equation. Returns, for each orbital, its share of their
        gains and its rows of the first vectors."""
        graph, count = Graph(self.engine.pool.run), len(self._blocks)
        shared = self._boxes, rotation, tuple(equations), wanted
        made = self._on_blocks(graph, _advance, self._basis, shared=shared)
        basis, new, gains, copies = (graph.items(PHASE, made, item) for item in range(4))
        held, found = self._kept(graph, [*basis, *new], [*copies, *gains], list(chain(*self._basis)))
        self._basis, self._new = [[own] for own in held[:count]], held[count:]
        return np.vstack(found[count:]), list(chain(*found[:count]))

    def characters(self, spins: Sequence[SpinOrbitals], energies: np.ndarray) -> list[Character]:
        """Of the first vectors, which are the states' X."""
        graph, layout, shares = Graph(self.engine.pool.run), self.engine.layout, [share for _, share in self._blocks]
        batches = layout.deal(np.ones(len(energies)), layout.width)
        held = [own[0] for own in self._basis] if self._basis[0] else self._new
        cuts = self._on_blocks(graph, _cut, held, shared=[tuple(batch.items for batch in batches)])
        [arrived] = exchange(graph, cuts, shares, batches)
        calls = [(batch.worker, (self._boxes, tuple(spin.names for spin in spins), tiles, energies[batch.items]))
                 for batch, tiles in zip(batches, arrived, strict=True)]
        return [each for own in self._compute(graph, graph.stage(PHASE, _characters, calls)) for each in own]

    def _on_blocks(self, graph: Graph, function: Any, *own: Sequence[Any], shared: Sequence[Any] = ()) -> list[TaskRef]:
        return graph.stage(PHASE, function, [(share.worker, (*mine, *shared))
                                             for (_, share), *mine in zip(self._blocks, *own, strict=True)])

    def _submit(self, graph: Graph, wanted: Sequence[TaskRef]) -> list[Future]:
        return graph.submit(self.engine.pool.client, wanted)[0]

    def _compute(self, graph: Graph, wanted: Sequence[TaskRef]) -> list[Any]:
        return self.engine.pool.gather(self._submit(graph, wanted))

    def _kept(
        self, graph: Graph, kept: Sequence[TaskRef], wanted: Sequence[TaskRef], used_up: Sequence[Future] = ()
    ) -> tuple[list[Future], list[Any]]:
        """Results that stay on the workers without their ancestry, and others that are fetched."""
        pool = self.engine.pool
        staying, coming = graph.submit(pool.client, kept, wanted)
        for future in used_up:
            future.release()
        found = pool.gather(coming, also=staying)
        return pool.detach(staying), found


def _blocks(engine: Engine, deep: Sequence[int], counts: Sequence[int], ratio: float) -> list[tuple[OrbitalRun, Share]]:
    """Each has orbitals of one spin and box. A share counts those of both spins. `ratio` is of the boxes' nodes."""
    layout, starts = engine.layout, np.cumsum([0, *counts]).tolist()
    costs = np.concatenate([np.where(np.arange(count) < n, 1, ratio) for n, count in zip(deep, counts, strict=True)])
    rounds = min(max(starts[-1] // (BLOCK_ORBITALS * layout.width), 1), MOST_ROUNDS)
    return [(OrbitalRun(spin, range(own.start - low, own.stop - low)), Share(own, share.worker))
            for share in layout.deal(costs, rounds * layout.width) for spin, low in enumerate(starts[:-1])
            for box in (range(low, low + deep[spin]), range(low + deep[spin], starts[spin + 1]))
            if (own := common(share.items, box))]


def _boxes(
    first: Boxes | None, deep: tuple[int, ...], projectors: Projectors, terms: TermSet, potentials: list[Potential],
    given: Sequence[SpinOrbitals], empty: int,
) -> Boxes:
    space, spins = Space(projectors, first.near.space.domain if first else projectors.domain), []
    for index, own in enumerate(given):
        operators = [LocalOperator(each.values[index].astype(np.float32), projectors.changed(each.matrices[index]))
                     for each in potentials]
        operator, model = operators[0], operators[-1]
        if own.model_levels is None:
            rows = space.rows(space.taken(own.orbitals, first.near.space if first else space))
            occupied, guesses = np.split(rows, [len(own.levels)])
            spins.append(with_empty_orbitals(space, occupied, own.levels, operator, model, guesses, empty))
        else:
            spins.append(Spin(space.rows(own.orbitals), own.levels, own.model_levels, operator, model,
                              rough_upper_bound(model.on(space))))
    reference = Reference(space, tuple(spins), pair_interaction(terms))
    return Boxes(first.near if first else reference, reference, deep)


def _kept(boxes: Boxes) -> list[SpinOrbitals]:
    return [SpinOrbitals(spin.orbitals[:, : boxes.far.space.size], spin.levels, spin.model_levels,
                         true_empty_orbitals(boxes.far, spin)) for spin in boxes.far.spins]


def _first_vectors(run: OrbitalRun, boxes: Boxes, pairs: np.ndarray, coefficients: np.ndarray) -> Trials:
    return guess.first_vectors(run.reference(boxes), run, pairs, coefficients)


def _restored(run: OrbitalRun, rounded: Sequence[Rounded], boxes: Boxes) -> Trials:
    return trials.restored(run.reference(boxes), run, rounded)


def _cut(own: Trials, batches: tuple[range, ...]) -> tuple[list[np.ndarray]]:
    return ([own.vectors[:, batch.start : batch.stop] for batch in batches],)


def _sources(own: Trials, boxes: Boxes, pairs: bool, batches: tuple[range, ...]) -> tuple[list[Parcel]]:
    reference = own.run.reference(boxes)
    sources = boxes.near.space.taken(own.sources(reference), reference.space)
    return ([Parcel(own.run, sources[batch.start : batch.stop], vectors if pairs else None)
             for batch, vectors in zip(batches, *_cut(own, batches), strict=True)],)


def _couple(
    boxes: Boxes, coupling: Coupling, tiles: list[Parcel], runs: tuple[OrbitalRun, ...]
) -> tuple[list[tuple[np.ndarray, list[np.ndarray]]], np.ndarray]:
    """For each block δH and any exact exchange, and then the dipoles."""
    count = len(tiles[0].sources)
    changes, dipoles = np.zeros((len(boxes.deep), *tiles[0].sources.shape), np.float32), np.empty((count, 3))
    for tile in tiles:
        changes[tile.run.spin] += tile.sources
    for vector in range(count):
        changes[:, vector], dipoles[vector] = coupling(boxes.near.space, changes[:, vector])
    actions = {spin: exchange_actions(boxes, spin, {
        i: rows for tile in tiles if tile.run.spin == spin and tile.vectors is not None
        for i, rows in zip(tile.run.orbitals, tile.vectors, strict=True)}) for spin in {run.spin for run in runs}}
    return [(changes[run.spin], actions[run.spin][run.orbitals.start : run.orbitals.stop]) for run in runs], dipoles


def _coupled(own: Trials, tiles: list[tuple[np.ndarray, list[np.ndarray]]], boxes: Boxes) -> Trials:
    changes, actions = zip(*tiles, strict=True)
    return replace(own, changes=own.run.reference(boxes).space.taken(np.vstack(changes), boxes.near.space),
                   exchange=np.concatenate(actions, 2) if actions[0] else None)


def _products(basis: list[Trials], boxes: Boxes, tamm_dancoff: bool) -> np.ndarray:
    return trials.products(basis[0].run.reference(boxes), basis, tamm_dancoff)


def _advance(
    basis: list[Trials], boxes: Boxes, rotation: np.ndarray, equations: Sequence[Equation], wanted: int
) -> tuple[Trials, Trials, np.ndarray, list[Rounded]]:
    reference, turned = basis[0].run.reference(boxes), trials.turned(basis, rotation)
    return turned, *trials.corrections(reference, turned, equations), [trials.rounded(reference.space, rows[:wanted])
                                                                       for rows in turned.vectors]


def _characters(
    boxes: Boxes, names: Sequence[np.ndarray], tiles: list[np.ndarray], energies: np.ndarray
) -> list[Character]:
    return [character(boxes, names, [row for tile in tiles for row in tile[:, state]], energy)
            for state, energy in enumerate(energies)]
