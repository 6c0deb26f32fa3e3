"""The ground state, and going on with any calculation from its store."""

from dataclasses import replace
from functools import partial
from typing import Any

from ase import Atoms

from dasksparc.api.session import RunOptions, StorePath, running, say_waiting
from dasksparc.checkpoint.defaults import with_stored_defaults, with_stored_potentials
from dasksparc.physics.model.prepare import prepare
from dasksparc.result import Result
from dasksparc.result.from_scf import result_of
from dasksparc.scf.solver import Solver


def ground_state(atoms: Atoms, **keywords: Any) -> Result:
    """The electronic ground state and the forces of an isolated molecule or cluster.

    The keywords are the settings of docs/settings.md, in atomic units, and these:

    client            does the work. Default: the active Dask client, or else the threads of this process.
    callback          gets each event of `dasksparc.events`, and stops the run by returning True.
    checkpoint        names a store. If it holds this same calculation, the run goes on from there.
    checkpoint_every  seconds between saves; 0 for each iteration. Default: as often as costs under 5% of the run.
    worker_timeout    seconds to wait while there are no workers. Default: a day.
    """
    options, settings = RunOptions.split(keywords)
    problem, cautions = prepare(atoms, with_stored_defaults(options.checkpoint, settings))
    with running(with_stored_potentials(options.checkpoint, problem), cautions, options) as solver:
        return carry_out(solver)


def resume(
    store: StorePath,
    *,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    steps: int | None = None,
    fmax: float | None = None,
    **keywords: Any,
) -> Any:
    """Goes on with the calculation in a store, and returns what the call that began it would have.

    A finished one returns at once, unless `tolerance`, `max_iterations`, `steps` or `fmax` ask for more. With
    `checkpoint`, the run goes on in that new store and leaves `store` as it is. `client`, `callback`,
    `checkpoint_every` and `worker_timeout` are as for `ground_state`.
    """
    from dasksparc.checkpoint.checkpointer import reopen
    from dasksparc.checkpoint.lists import holds_list

    options = RunOptions(**keywords)
    limits: dict[str, Any] = {"tolerance": tolerance, "max_iterations": max_iterations, "steps": steps, "fmax": fmax}
    if holds_list(store):
        from dasksparc.api.lists import run_list, stored_list

        entries, path, dos = stored_list(store, options.checkpoint, **limits)
        return run_list(entries, replace(options, checkpoint=path), dos=dos)
    problem, progress, path, found = reopen(store, options.checkpoint, partial(say_waiting, options.listeners),
                                            **limits)
    with running(problem, [], replace(options, checkpoint=path), progress, found) as solver:
        return carry_out(solver)


def carry_out(solver: Solver) -> Any:
    """Takes the solver's task to its end, and returns the result."""
    if solver.progress.task == "run":
        solver.solve()
        return result_of(solver)
    from dasksparc.motion import continue_task  # ASE's optimisers take long to import

    return continue_task(solver)
