"""The calculations that Python users call."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from ase import Atoms
from ase.units import Bohr
from distributed import Client

from dasksparc.drivers.outcome import result_of
from dasksparc.drivers.solver import WORKER_TIMEOUT, Solver
from dasksparc.errors import DaskSparcWarning
from dasksparc.events import Event, Listener, Notice
from dasksparc.inputs import check_atoms, stored_charge_and_spin
from dasksparc.parallel.connection import active_client, local_client, local_shape
from dasksparc.parallel.memory import check_fits
from dasksparc.physics.defaults import resolve
from dasksparc.physics.problem import Problem
from dasksparc.result import Result
from dasksparc.settings import Settings


def ground_state(
    atoms: Atoms,
    *,
    client: Client | None = None,
    callback: Listener | None = None,
    worker_timeout: float = WORKER_TIMEOUT,
    **settings: Any,
) -> Result:
    """The electronic ground state and the forces of an isolated molecule or cluster.

    `settings` are those of docs/settings.md, in atomic units. Without `client`, the active Dask client does the work,
    or else the threads of this process. `callback` gets each event of `dasksparc.events`, and stops the run by
    returning True.
    """
    problem, doubts = prepare(atoms, settings)
    with running(problem, doubts, client, [warn, *([callback] if callback else [])], worker_timeout) as solver:
        solver.solve()
        return result_of(solver)


def prepare(atoms: Atoms, settings: dict[str, Any], title: str = "") -> tuple[Problem, list[str]]:
    """The calculation that a structure and settings describe, and the doubts about the structure."""
    doubts = check_atoms(atoms)
    given = {name: value for name, value in settings.items() if value is not None or name not in Settings.model_fields}
    chosen = Settings.of(**stored_charge_and_spin(atoms) | given)
    moments = atoms.get_initial_magnetic_moments()
    return resolve(atoms.get_chemical_symbols(), atoms.positions / Bohr, moments, chosen, title), doubts


@contextmanager
def running(
    problem: Problem, doubts: list[str], client: Client | None, listeners: Sequence[Listener], worker_timeout: float
) -> Iterator[Solver]:
    with ExitStack() as stack:
        client = client or active_client()
        if client is None:
            check_fits(problem, *local_shape(), with_client=True)
            client = stack.enter_context(local_client())
        solver = stack.enter_context(Solver(problem, client, listeners, None, worker_timeout))
        solver.warn(doubts)
        yield solver


def warn(event: Event) -> None:
    if isinstance(event, Notice) and event.kind in ("warning", "waiting"):
        warnings.warn(event.text, DaskSparcWarning, stacklevel=2)
