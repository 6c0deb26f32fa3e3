"""dasksparc as an ASE calculator: eV and Å."""

import threading
import warnings
import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import Calculator, CalculatorSetupError, all_changes
from ase.units import Bohr, Hartree
from distributed import Client

from dasksparc.api.session import RunOptions, embedded_client, running
from dasksparc.cluster.embedded import active_client, embedded_shape
from dasksparc.errors import DaskSparcWarning, InputError, NotConvergedError
from dasksparc.events import Listener
from dasksparc.graphs.memory import check_fits
from dasksparc.inputs import check_atoms, stored_charge_and_spin
from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.orbitals.occupations import Smearing
from dasksparc.result import Result
from dasksparc.result.from_scf import result_of
from dasksparc.scf.solver import WORKER_TIMEOUT, Solver
from dasksparc.settings import Settings, with_spin

JUMP = 1.0  # Bohr: after a longer move of any atom, the old orbitals are a worse guess than atomic ones
ON_REQUEST = {"charges": "hirshfeld_charges", "magmoms": "hirshfeld_moments"}  # of the Result; no step pays for them


class DaskSparc(Calculator, GetOutputsMixin):
    """`settings` are those of `ground_state`, in atomic units. `result` is the last calculation's Result.

    While the same atoms move, it keeps its grid, orbitals and cluster. `close()`, or the end of a `with` block, frees
    them; so does dropping the calculator.
    """

    implemented_properties = ["energy", "free_energy", "forces", "dipole", "magmom", *ON_REQUEST]
    ignored_changes = {"cell"}
    discard_results_on_any_change = True

    def __init__(
        self,
        *,
        client: Client | None = None,
        callback: Listener | None = None,
        worker_timeout: float = WORKER_TIMEOUT,
        atoms: Atoms | None = None,
        **settings: Any,
    ) -> None:
        self.result: Result | None = None
        self._client, self._options = client, RunOptions(callback=callback, worker_timeout=worker_timeout)
        self._system: tuple | None = None  # all but the positions
        self._problem: Problem | None = None
        self._solver: Solver | None = None
        self._own_client: Client | None = None
        self._cluster, self._run = ExitStack(), ExitStack()
        weakref.finalize(self, _release, threading.current_thread(), self._run, self._cluster)
        super().__init__(atoms=atoms, **settings)

    def set(self, **settings: Any) -> dict[str, Any]:
        """Results and orbitals stay if the calculation does, as when a default is spelt out."""
        before = dict(self.parameters)
        Settings.of(**_given(before | settings))
        if self._same_calculation(before, before | settings):
            self.parameters.update(settings)
            return {}
        return super().set(**settings)

    def _same_calculation(self, *choices: dict[str, Any]) -> bool:
        if self.atoms is None or self._problem is None:
            return False
        try:
            old, new = (prepare(self.atoms, settings)[0] for settings in choices)
        except InputError:  # the next calculation says why
            return False
        return _essence(old) == _essence(new)

    def __reduce__(self) -> tuple:
        """In a Dask task or another process, it has its settings and `results`, but not its client."""
        options: dict[str, Any] = {"callback": self._options.callback, "worker_timeout": self._options.worker_timeout}
        atoms = None if self.atoms is None else self.atoms.copy()
        return partial(type(self), **options, **self.parameters), (), {"atoms": atoms, "results": self.results}

    def __deepcopy__(self, memo: dict | None = None) -> Self:
        make, _, state = self.__reduce__()
        twin = make(client=self._client)
        vars(twin).update(deepcopy(state), result=self.result)
        return twin

    __copy__ = __deepcopy__

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        return Settings.of(**_given(self.parameters)).model_dump(exclude_unset=skip_default)

    def reset(self) -> None:
        """Forgets the grid and the orbitals too."""
        super().reset()
        self._end_run()
        self.result = self._problem = None

    def close(self) -> None:
        """Results stay readable. A later calculation starts a cluster again, on the same grid."""
        self._end_run()
        self._own_client = None
        self._cluster.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        changes = super().check_state(atoms, tol)
        if self.atoms is not None and not changes:
            if stored_charge_and_spin(atoms) != stored_charge_and_spin(self.atoms):
                return ["info"]
            if bool(atoms.constraints) != bool(self.atoms.constraints):
                return ["constraints"]
        return changes

    def get_property(self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True) -> Any:
        if name in ON_REQUEST and allow_calculation:
            super().get_property("energy", atoms)
            if self.result:
                self.results[name] = getattr(self.result, ON_REQUEST[name])
        return super().get_property(name, atoms, allow_calculation)

    def calculate(
        self, atoms: Atoms | None = None, properties: Sequence[str] = (), system_changes: Sequence[str] = all_changes
    ) -> None:
        if atoms is not None:
            self.atoms = atoms.copy()
        if self.atoms is None:
            raise CalculatorSetupError("The calculator has no atoms. Attach it with atoms.calc = calculator.")
        self.results, self.result = {}, None  # the result holds the old orbitals
        solver = self._solver_at(self.atoms)
        solver.stop_requested = False
        solver.solve()
        self.result = result = result_of(solver)
        if not result.converged:
            self._end_run()  # its density is no guide to the next geometry's
            remedy = "The callback stopped it" if solver.stop_requested else "Raise max_iterations or smearing"
            raise NotConvergedError(f"The SCF has a residual of {result.residual:.1e} after {len(result.scf_history)} "
                                    f"iterations. {remedy}. The calculator's `result` has the unconverged state.")
        # The net force is the grid's doing, but under constraints only the energy's true gradient is right.
        forces = result.forces + (result.net_force / len(self.atoms) if self.atoms.constraints else 0)
        self.results = {
            "energy": result.free_energy * Hartree,
            "free_energy": result.free_energy * Hartree,
            "forces": forces * (Hartree / Bohr),
            "dipole": result.dipole * Bohr,
            "magmom": result.magnetic_moment,
        } | {name: getattr(result, source) for name, source in ON_REQUEST.items() if name in properties}

    def get_fermi_level(self) -> float:
        """One level for both spins, with as many states below it as there are electrons."""
        level, result = super().get_fermi_level(), self.result
        assert result
        share = result.occupations * len(result.occupations) / 2
        if (result.eigenvalues[share > 0.9, None] > result.eigenvalues[share < 0.1] + 1e-6).any():
            warnings.warn("At this fixed spin a full level lies above an empty one, so no Fermi level parts them and "
                          "there is no gap. Use get_occupation_numbers.", DaskSparcWarning, stacklevel=2)
        return level

    def _outputmixin_get_results(self) -> dict[str, Any]:
        if self.result is None or not self.results:
            return {}
        return {
            "eigenvalues": self.result.eigenvalues[:, None] * Hartree,
            "occupations": self.result.occupations[:, None],
            "fermi_level": _common_fermi_level(self.result) * Hartree,
            "ibz_kpoints": np.zeros((1, 3)),
            "kpoint_weights": np.ones(1),
        }

    def _solver_at(self, atoms: Atoms) -> Solver:
        cautions, positions = check_atoms(atoms), atoms.positions / Bohr
        system = atoms.numbers.tolist(), atoms.get_initial_magnetic_moments().tolist(), stored_charge_and_spin(atoms)
        old = self._problem if system == self._system else None
        distance = np.linalg.norm(positions - old.positions, axis=1).max() if old else np.inf
        if old is None or not _still_fits(old, positions, distance):
            problem, cautions = prepare(atoms, dict(self.parameters))
            if old:
                warnings.warn("The atoms have left their box, so they get a new grid, and the energy may jump by the "
                              "grid's error. Give a larger vacuum to keep one grid.", DaskSparcWarning, stacklevel=2)
        elif self._solver and distance <= JUMP:
            if distance:
                self._solver.move(positions)
            self._problem = self._solver.problem
            return self._solver
        else:
            problem = old.moved(positions)
        self._end_run()
        options = replace(self._options, client=self._client_for(problem))
        self._solver = self._run.enter_context(running(problem, cautions, options))
        self._problem, self._system = problem, system
        return self._solver

    def _client_for(self, problem: Problem) -> Client:
        if client := self._client or (None if self._own_client else active_client()):
            return client
        check_fits(problem, *embedded_shape(), with_client=True)
        if self._own_client is None:
            self._own_client = self._cluster.enter_context(embedded_client())
        return self._own_client

    def _end_run(self) -> None:
        self._solver = None
        self._run.close()


def _common_fermi_level(result: Result) -> float:
    """At a fixed spin each spin has its own, and the higher may lie above the other's empty levels."""
    settings, electrons = result.settings, round(float(result.occupations.sum()), 9)
    if settings["spin"] is None:
        return result.fermi_level
    return Smearing(settings["smearing_type"], settings["smearing"], electrons).fill(result.eigenvalues).fermi_level


def _essence(problem: Problem) -> tuple:
    """What decides the answer at given positions."""
    settings = problem.settings.model_dump(exclude={"pseudo"})
    if problem.spins == 1:
        del settings["spin"]
    return settings, problem.grid, problem.moments.tolist(), [potential.checksum for potential in problem.potentials]


def _still_fits(problem: Problem, positions: np.ndarray, distance: float) -> bool:
    """A cell that the user gave is kept. Atoms that creep towards a face are warned of long before they lose theirs."""
    vacuum = problem.settings.vacuum
    if vacuum is None:
        return True
    return bool(problem.grid.clearance(positions).min() >= (vacuum / 2 if distance <= JUMP else vacuum - JUMP))


def _given(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in with_spin(settings).items()
            if value is not None or name not in Settings.model_fields}


def _release(owner: threading.Thread, *stacks: ExitStack) -> None:
    """The garbage collector may call this in one of the cluster's own threads, which cannot wait for its end."""
    if threading.current_thread() in (owner, threading.main_thread()):
        for stack in stacks:
            stack.close()
    else:
        threading.Thread(target=lambda: _release(threading.current_thread(), *stacks)).start()
