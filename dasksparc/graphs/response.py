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
from dasksparc.physics.exchange.interaction import Interaction
from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.grid.mesh import common
from dasksparc.physics.model.widening import widened
from dasksparc.physics.orbitals.hamiltonian import rough_upper_bound
from dasksparc.physics.orbitals.projectors import Projectors
from dasksparc.physics.response import guess, trials
from dasksparc.physics.response.character import Character, character
from dasksparc.physics.response.coupling import Coupling, pair_interaction
from dasksparc.physics.response.empty import true_empty_orbitals, with_empty_orbitals
from dasksparc.physics.response.exchange import exchange_actions
from dasksparc.physics.response.reference import LocalOperator, Reference, Space, Spin
from dasksparc.physics.response.trials import Equation, Rounded, Run, Trials
from dasksparc.physics.terms.catalogue import terms_of
from dasksparc.physics.terms.variables import Variables

PHASE = "response"
BLOCK_ORBITALS, MOST_ROUNDS = 4, 4  # a thread has several blocks, so that each is freed while the next is made


@dataclass(frozen=True, eq=False)
class SpinOrbitals:
    """What the client keeps of a `Spin`. It is on the ground state's domain until it has `model_levels`."""

    orbitals: np.ndarray  # packed values: the occupied, and then some empty ones
    levels: np.ndarray
    model_levels: np.ndarray | None = None
    names: np.ndarray | None = None  # as `character` takes them


class Source(NamedTuple):
    """From a block to a batch."""

    run: Run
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
        self._basis: list[list[Any]] = []  # for each block, its coupled trials
        self._new: list[Any] = []  # and those that are not coupled yet

    def place(self, margin: int, spins: Sequence[SpinOrbitals], empty: int) -> list[SpinOrbitals]:
        """In a box that is wider by so many nodes. It finds so many empty orbitals, unless they are known."""
        engine, problem = self.engine, widened(self.engine.problem, margin)
        layout = replace(engine.layout, grid=problem.grid)
        wide = Engine(engine.pool, problem, layout) if margin else engine
        ground = replace(self._ground, fields=np.pad(self._ground.fields, [(0, 0), *[(margin, margin)] * 3]))
        engines = [wide]
        if wide.terms.needs_orbitals:
            engines.append(Engine(engine.pool, replace(problem, settings=problem.settings.replace(xc="pbe")), layout))
        held, graph = [own.effective_potential(ground, {}) for own in engines], Graph(engine.pool.run)
        [given] = graph.data("orbitals", [(self._first[0], tuple(spins))])
        interaction = graph.single("ions", self._first[0], pair_interaction, wide.geometry.remote_terms)
        reference = graph.threaded(PHASE, self._first, _reference, wide.geometry.projectors, engine.problem.domain,
                                   [own.potential for own in held], given, empty)
        kept = [graph.single(PHASE, self._first[0], _kept, reference, interaction)] if spins[0].names is None else []
        self._reference, self._interaction, *fetched = self._submit(graph, [reference, interaction, *kept])
        self._blocks = _blocks(engine, [len(spin.levels) for spin in spins])
        found = engine.pool.gather(fetched, also=[self._reference, self._coupling])
        return found[0] if found else list(spins)

    def among_pairs(self, pairs: np.ndarray) -> np.ndarray:
        """A and B."""
        graph, layout = Graph(self.engine.pool.run), self.engine.layout
        calls = [(share.worker, (self._reference, self._coupling, self._interaction, pairs, share.items))
                 for share in layout.deal(np.ones(len(pairs)), layout.width)]
        return np.hstack(self._compute(graph, graph.stage(PHASE, guess.pair_rows, calls)))

    def begin_with_pairs(self, pairs: np.ndarray, coefficients: np.ndarray) -> None:
        graph = Graph(self.engine.pool.run)
        calls = [(share.worker, (self._reference, run, pairs, coefficients)) for run, share in self._blocks]
        self._begin(graph, graph.stage(PHASE, guess.first_vectors, calls))

    def begin_with(self, vectors: Rounded) -> None:
        graph = Graph(self.engine.pool.run)
        sent = graph.data("response", [(share.worker, vectors.part(slice(share.items.start, share.items.stop)))
                                       for _, share in self._blocks])
        calls = [(share.worker, (own, self._reference, run))
                 for own, (run, share) in zip(sent, self._blocks, strict=True)]
        self._begin(graph, graph.stage(PHASE, Rounded.restored, calls))

    def _begin(self, graph: Graph, made: list[TaskRef]) -> None:
        self._basis = [[] for _ in self._blocks]
        self._new, _ = self._kept(graph, made, [])

    def couple(self, chosen: np.ndarray, tamm_dancoff: bool) -> tuple[np.ndarray, np.ndarray]:
        """Adds these of the new vectors to the basis. Returns their rows of S, A and B, and their dipoles."""
        graph, layout, shares = Graph(self.engine.pool.run), self.engine.layout, [share for _, share in self._blocks]
        batches, runs = layout.deal(np.ones(len(chosen)), layout.width), tuple(run for run, _ in self._blocks)
        new = self._on_blocks(graph, Trials.only, self._new, shared=[chosen])
        sent = self._on_blocks(graph, _sources, new, shared=[self._reference, self.engine.terms.needs_orbitals,
                                                             tuple(batch.items for batch in batches)])
        [arrived] = exchange(graph, sent, shares, batches)
        made = graph.stage("potential", _couple, [
            (batch.worker, (self._reference, self._coupling, self._interaction, tiles, runs))
            for batch, tiles in zip(batches, arrived, strict=True)])
        [back] = exchange(graph, made, batches, shares)
        coupled = self._on_blocks(graph, _coupled, new, back)
        parts = self._on_blocks(graph, _products, [[*old, own] for old, own in zip(self._basis, coupled, strict=True)],
                                shared=[self._reference, tamm_dancoff])
        dipoles = graph.items(PHASE, made, 1)
        held, found = self._kept(graph, coupled, [*dipoles, *graph.reduce(PHASE, parts)], self._new)
        self._basis = [[*old, own] for old, own in zip(self._basis, held, strict=True)]
        return add(found[len(dipoles) :]), np.vstack(found[: len(dipoles)])

    def advance(self, rotation: np.ndarray, equations: Sequence[Equation], wanted: int) -> tuple[np.ndarray, Rounded]:
        """Turns the basis, and makes a new vector for each equation. Returns their gains, and the first vectors."""
        graph, count = Graph(self.engine.pool.run), len(self._blocks)
        shared = self._reference, rotation, tuple(equations), wanted
        made = self._on_blocks(graph, _advance, self._basis, shared=shared)
        basis, new, gains, copies = (graph.items(PHASE, made, item) for item in range(4))
        held, found = self._kept(graph, [*basis, *new], [*copies, *gains], list(chain(*self._basis)))
        self._basis, self._new = [[own] for own in held[:count]], held[count:]
        return add(found[count:]), Rounded.joined(found[:count])

    def characters(self, spins: Sequence[SpinOrbitals], energies: np.ndarray) -> list[Character]:
        """Of the first vectors, which are the states' X."""
        graph, layout, shares = Graph(self.engine.pool.run), self.engine.layout, [share for _, share in self._blocks]
        batches = layout.deal(np.ones(len(energies)), layout.width)
        held = [own[0] for own in self._basis] if self._basis[0] else self._new
        cuts = self._on_blocks(graph, _cut, held, shared=[tuple(batch.items for batch in batches)])
        [arrived] = exchange(graph, cuts, shares, batches)
        calls = [(batch.worker, (self._reference, tuple(spin.names for spin in spins), tiles, energies[batch.items]))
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


def _blocks(engine: Engine, counts: list[int]) -> list[tuple[Run, Share]]:
    """Each has orbitals of one spin. A share counts those of both."""
    layout, starts = engine.layout, np.cumsum([0, *counts]).tolist()
    rounds = min(max(starts[-1] // (BLOCK_ORBITALS * layout.width), 1), MOST_ROUNDS)
    return [(Run(spin, range(own.start - low, own.stop - low)), Share(own, share.worker))
            for share in layout.deal(np.ones(starts[-1]), rounds * layout.width)
            for spin, low in enumerate(starts[:-1]) if (own := common(share.items, range(low, starts[spin + 1])))]


def _reference(
    projectors: Projectors, ground: Domain, potentials: list[Potential], given: Sequence[SpinOrbitals], empty: int
) -> Reference:
    space, spins = Space(projectors, ground.grid), []
    for index, own in enumerate(given):
        operators = [LocalOperator(each.values[index].astype(np.float32), projectors.changed(each.matrices[index]))
                     for each in potentials]
        operator, model = operators[0], operators[-1]
        if own.model_levels is None:
            rows = space.rows(np.array([space.widened(ground.unpack(row)) for row in own.orbitals]))
            occupied, guesses = np.split(rows, [len(own.levels)])
            spins.append(with_empty_orbitals(space, occupied, own.levels, operator, model, guesses, empty))
        else:
            spins.append(Spin(space.rows(own.orbitals), own.levels, own.model_levels, operator, model,
                              rough_upper_bound(model.on(space))))
    return Reference(space, tuple(spins))


def _kept(reference: Reference, interaction: Interaction | None) -> list[SpinOrbitals]:
    return [SpinOrbitals(spin.orbitals[:, : reference.space.size], spin.levels, spin.model_levels,
                         true_empty_orbitals(reference.space, spin, interaction)) for spin in reference.spins]


def _cut(own: Trials, batches: tuple[range, ...]) -> tuple[list[np.ndarray]]:
    return ([own.vectors[:, batch.start : batch.stop] for batch in batches],)


def _sources(own: Trials, reference: Reference, pairs: bool, batches: tuple[range, ...]) -> tuple[list[Source]]:
    sources = own.sources(reference)
    return ([Source(own.run, sources[batch.start : batch.stop], vectors if pairs else None)
             for batch, vectors in zip(batches, *_cut(own, batches), strict=True)],)


def _couple(
    reference: Reference, coupling: Coupling, interaction: Interaction | None, tiles: list[Source],
    runs: tuple[Run, ...],
) -> tuple[list[tuple[np.ndarray, np.ndarray | None]], np.ndarray]:
    """For each block δH and any exact exchange, and then the dipoles."""
    space, count = reference.space, len(tiles[0].sources)
    changes, dipoles = np.zeros((len(reference.spins), *tiles[0].sources.shape), np.float32), np.empty((count, 3))
    for tile in tiles:
        changes[tile.run.spin] += tile.sources
    for vector in range(count):
        changes[:, vector], dipoles[vector] = coupling(space, changes[:, vector])
    actions = {}
    for spin in {run.spin for run in runs} if interaction else ():
        vectors = {i: rows for tile in tiles if tile.run.spin == spin and tile.vectors is not None
                   for i, rows in zip(tile.run.orbitals, tile.vectors, strict=True)}
        assert interaction
        actions[spin] = exchange_actions(interaction, space, reference.spins[spin].occupied, vectors)
    return [(changes[run.spin], actions[run.spin][run.orbitals.start : run.orbitals.stop] if actions else None)
            for run in runs], dipoles


def _coupled(own: Trials, tiles: list[tuple[np.ndarray, np.ndarray | None]]) -> Trials:
    changes, actions = zip(*tiles, strict=True)
    return replace(own, changes=np.vstack(changes), exchange=None if actions[0] is None else np.concatenate(actions, 2))


def _products(basis: list[Trials], reference: Reference, tamm_dancoff: bool) -> np.ndarray:
    return trials.products(reference, basis, tamm_dancoff)


def _advance(
    basis: list[Trials], reference: Reference, rotation: np.ndarray, equations: Sequence[Equation], wanted: int
) -> tuple[Trials, Trials, np.ndarray, Rounded]:
    turned = trials.turned(basis, rotation)
    return turned, *trials.corrections(reference, turned, equations), Rounded.of(reference.space,
                                                                                 turned.vectors[:, :wanted])


def _characters(
    reference: Reference, names: Sequence[np.ndarray], tiles: list[np.ndarray], energies: np.ndarray
) -> list[Character]:
    return [character(reference, names, np.vstack([tile[:, state] for tile in tiles]), energy)
            for state, energy in enumerate(energies)]
