"""Excited states by linear-response TDDFT: their energies, their strengths in absorption, and what each is made of."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree
from pydantic import Field

from dasksparc.cluster.timing import one_blas_thread
from dasksparc.errors import InputError
from dasksparc.events import Notice
from dasksparc.functionals.names import functional
from dasksparc.graphs.engine import Engine
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.motion.constraints import Constraints
from dasksparc.physics.response.casida import UnstableError
from dasksparc.physics.response.character import Character
from dasksparc.result.excited import TRANSITION_ORBITALS, TransitionOrbitals
from dasksparc.result.orbitals import frontier_name
from dasksparc.scf.response import Estimates, Search, Wanted
from dasksparc.scf.solver import Solver
from dasksparc.settings import Options
from dasksparc.tasks.interface import Request
from dasksparc.tasks.stepping.record import Halt
from dasksparc.tasks.stepping.result import TaskResult
from dasksparc.tasks.stepping.surface import Surface
from dasksparc.tasks.stepping.task import SteppingTask
from dasksparc.views import spectra
from dasksparc.views.forecast import Pace
from dasksparc.views.panels import Page
from dasksparc.views.underway import time_left

TOLERANCES = {"low": 1e-5, "normal": 3e-6, "high": 5e-7}  # Ha, of an energy
PARTLY_FILLED = 0.03  # of an orbital: further from empty and from full, it is neither
FELT_EDGE = 0.05 / Hartree
SEARCH, FOUND = "response_", "excitations"  # before the search's arrays in a task's progress; its findings there
UNSTABLE = ("The ground state is unstable: it is not the lowest state of its kind. Give --stability to look for a "
            "lower one, or --tamm-dancoff, which suffers less from that.")


class ExcitationOptions(Options):
    roots: int = Field(5, ge=1, le=200, description="How many of the lowest excited states to find. Default: 5.")
    triplets: bool = Field(False, description="A closed shell's triplets, and not its singlets.")
    tamm_dancoff: bool = Field(False, description="Use the Tamm-Dancoff approximation, which is quicker.")
    extra_vacuum: float | None = Field(None, ge=0, le=40, description=(
        "What the states' box adds to the ground state's, in Bohr. Default: what they need, up to 8; none if --vacuum "
        "or a cell is given."))
    steps: int = Field(60, ge=1, description="The most iterations of the excited states. Default: 60.")


@dataclass(frozen=True, eq=False, repr=False)
class Excitations(TaskResult):
    """The arrays are empty if the search did not converge."""

    states: list[dict[str, Any]]  # as in the JSON
    response_iterations: int
    ionisation_threshold: float | None
    transition_orbitals: TransitionOrbitals | None

    @property
    def excitation_energies(self) -> np.ndarray:
        """Rising. One is negative if it is imaginary."""
        return np.array([state["energy_ha"] for state in self.states])

    @property
    def oscillator_strengths(self) -> np.ndarray:
        return np.array([state["oscillator_strength"] for state in self.states])

    @property
    def transition_dipoles(self) -> np.ndarray:
        """(states, 3), each with an arbitrary sign."""
        return np.reshape([state["transition_dipole_e_bohr"] for state in self.states], (-1, 3))

    def findings(self) -> dict[str, Any]:
        spin = "unrestricted" if len(self.final.eigenvalues) == 2 else ("singlet", "triplet")[self.options["triplets"]]
        return {"excitation_energies_ha": self.excitation_energies.tolist(),
                "oscillator_strengths": self.oscillator_strengths.tolist(),
                "lowest_excitation_ha": self.states[0]["energy_ha"] if self.states else None,
                "excited_states": self.states, "excited_spin": spin,
                "ionisation_threshold_ha": self.ionisation_threshold, "response_iterations": self.response_iterations}

    def surfaces(self) -> dict[str, Any]:
        return self.transition_orbitals.surfaces() if self.transition_orbitals else {}


class LinearResponse(SteppingTask):
    """Find the lowest excited states and the absorption spectrum, by linear-response time-dependent DFT."""

    options = ExcitationOptions
    page = Page("excited states", ("absorption",), finding=FOUND, show=spectra.absorption, side_by_side=True,
                unfinished="search for excited states")
    moves_atoms = False
    in_lists = takes_lone_atom = True

    def default_choices(self, settings: dict[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
        return {"extra_vacuum": 0.0} if settings.get("vacuum") or settings.get("cell") else {}

    def default_settings(self, atoms: Atoms, settings: dict[str, Any], options: Any) -> dict[str, Any]:
        return {}

    def set_up(self, request: Request, problem: Problem, options: ExcitationOptions,
               constraints: Constraints) -> tuple[Problem, dict[str, np.ndarray]]:
        if functional(problem.settings.xc).meta:
            raise InputError(f"{problem.settings.xc} is a meta-GGA, whose kernel for excited states is not here. "
                             "Choose an LDA, a GGA or a hybrid of those, such as pbe, pbe0, b3lyp or cam-b3lyp.")
        if options.triplets and problem.spins == 2:
            raise InputError("--triplets needs a closed shell without spin polarisation. Drop it: an open shell's "
                             "states are all those that keep its spin's projection.")
        return problem, {}

    def drive(self, surface: Surface, options: ExcitationOptions) -> None:
        solver = surface.solver
        surface.visit(solver.problem.positions, surface.start())
        if FOUND in solver.progress.values:
            return
        solver.solve()
        filling = solver.state.subspace.filling
        if not (solver.converged and filling):
            raise Halt("The ground state has not converged. Resume the run with more --max-iterations.")
        if filling.partly_filled(PARTLY_FILLED):
            raise Halt("The ground state has partly filled orbitals, and excited states need whole ones. Lower "
                       "--smearing; if a degenerate level stays partly filled, give --polarized or another --spin.")
        try:
            with one_blas_thread():
                _search(solver, options)
        except UnstableError:
            raise Halt(UNSTABLE) from None
        finally:
            surface.orbitals_may_be_lost()

    def result(self, surface: Surface, shared: dict[str, Any]) -> Excitations:
        solver = surface.solver
        found = solver.progress.values.get(FOUND, {"states": [], "iterations": 0})
        levels = [level for level in shared["final"].homo if level is not None]
        return Excitations(**shared, states=found["states"], response_iterations=found["iterations"],
                           ionisation_threshold=-max(levels) if levels else None,
                           transition_orbitals=TransitionOrbitals.of(solver.problem, solver.progress.arrays))

    def methods(self, values: dict[str, Any]) -> str:
        options, solvent = values["options"], values["settings"].get("solvent")
        form = (" in the Tamm-Dancoff approximation [[S. Hirata and M. Head-Gordon, Chem. Phys. Lett. 314, 291 "
                "(1999)]]") * options["tamm_dancoff"]
        return (f"Vertical {values['excited_spin']} excitations came from linear-response time-dependent DFT [[M. E. "
                "Casida, in Recent Advances in Density Functional Methods, Part I, edited by D. P. Chong (World "
                f"Scientific, 1995), p. 155]]{form}, with the adiabatic kernel of the same functional and no "
                "truncation of the empty states."
                + " The solvent responded with its optical permittivity." * bool(solvent))

    def summary(self, result: Excitations) -> str:
        if not result.converged:
            return ""
        kind = {"singlet": "Singlets", "triplet": "Triplets"}.get(result.findings()["excited_spin"], "Excited states")
        lines = [f"\n{kind}{', Tamm-Dancoff' * result.options['tamm_dancoff']}",
                 "State  energy (eV)  wavelength (nm)  strength  electron's radius (Å)  made of"]
        for number, state in enumerate(result.states, 1):
            energy, wavelength, strength, made_of = spectra.state_texts(state)
            lines.append(f"{number:5d} {energy:>12} {wavelength:>16} {strength:>9} "
                         f"{state['electron_radius_bohr'] * Bohr:22.1f}  {made_of}")
        return "\n".join([*lines, f"Ionisation threshold, from the highest occupied level: "
                                  f"{(result.ionisation_threshold or 0) * Hartree:.3f} eV"])


def _search(solver: Solver, options: ExcitationOptions) -> None:
    """Leaves the estimates in the solver's progress after each iteration, and the findings at the end."""
    wanted = Wanted(options.roots, options.triplets, options.tamm_dancoff, TOLERANCES[solver.problem.settings.accuracy],
                    options.extra_vacuum)
    given = solver.progress.arrays
    arrays = {name: values for name, values in given.items() if not name.startswith(SEARCH)}
    stored = {name.removeprefix(SEARCH): given[name] for name in given.keys() - arrays}
    last = Estimates.from_arrays(stored) if stored else None
    search: Search | None = None

    def step(engine: Engine) -> tuple[Estimates, list[Character]]:
        nonlocal search
        going, search = search if search and search.engine is engine else None, None  # a loss must free it
        going = going or Search(engine, solver.state, wanted, last)
        made = going.iterate()
        characters = going.characters(made.energies[: wanted.roots]) if made.converged else []
        search = going
        return made, characters

    characters, pace = list[Character](), Pace()
    while not characters:
        if solver.stop_requested:
            raise Halt("It was stopped before the excited states had converged.")
        if last and last.iterations >= options.steps:
            raise Halt(f"The excited states have not converged in {last.iterations} iterations. Resume with more "
                       "--steps.")
        started = time.perf_counter()
        last, characters = solver.on_workers(step)
        solver.iterations += 1
        solver.progress = replace(solver.progress, arrays=arrays | {
            SEARCH + name: values for name, values in last.to_arrays().items()})
        solver.tell(Notice("note", _news(last, wanted, pace)))
        solver.seconds.update({"response": time.perf_counter() - started})
        if solver.checkpointer and not characters:
            solver.checkpointer.offer(solver)
    assert last
    states = [_described(last, root, own) for root, own in enumerate(characters)]
    solver.warn(_warnings(states, options))
    solver.progress = replace(
        solver.progress, values=solver.progress.values | {FOUND: {"states": states, "iterations": last.iterations}},
        arrays=arrays | {TRANSITION_ORBITALS: np.array([own.pair for own in characters])})


def _news(last: Estimates, wanted: Wanted, pace: Pace) -> str:
    errors, worst = last.errors[: wanted.roots], float(last.errors.max())
    return (f"Excited states, iteration {last.iterations}: {np.sum(errors < 1)} of {len(errors)} converged; lowest "
            f"{last.energies[0] * Hartree:.3f} eV; largest error {worst:.1f} times the limit"
            f"{time_left(pace.seconds_left(worst, 1.0))}")


def _described(last: Estimates, root: int, own: Character) -> dict[str, Any]:
    """Orbitals count from 1, as in `export`."""
    energy, dipole, transitions = float(last.energies[root]), last.dipoles[root], []
    spins: Any = [None] if len(last.room.near) == 1 else ["up", "down"]
    for spin, i, a, weight in own.transitions:
        count = last.room.occupied[spin]
        names = frontier_name(i + 1, count), "higher" if a is None else frontier_name(a + 1, count)
        transitions.append({"spin": spins[spin], "from": i + 1, "to": a and a + 1, "weight": weight,
                            "label": " -> ".join(names) + (f" {spins[spin]}" if spins[spin] else "")})
    return {"energy_ha": energy, "oscillator_strength": 2 / 3 * max(energy, 0) * float(dipole @ dipole),
            "transition_dipole_e_bohr": dipole.tolist(), "transitions": transitions,
            "hole_radius_bohr": own.radii[0], "electron_radius_bohr": own.radii[1], "separation_bohr": own.separation,
            "transition_orbital_weight": own.pair_weight, "transition_orbital_spin": spins[own.pair_spin],
            "edge_shift_ha": own.edge_shift,
            "above_threshold": energy > -last.room.highest_level}


def _warnings(states: list[dict[str, Any]], options: ExcitationOptions) -> list[str]:
    def those(test: Any) -> str:
        return ", ".join(str(number) for number, state in enumerate(states, 1) if test(state))

    warnings, shift = [], max(state["edge_shift_ha"] for state in states) * Hartree
    if len(states) < options.roots:
        warnings.append(f"The grid is too small for more than {len(states)} excited states.")
    if numbers := those(lambda state: state["energy_ha"] <= 0):
        warnings.append(f"Excited state(s) {numbers} have a{' negative' if options.tamm_dancoff else 'n imaginary'} "
                        "energy. The ground state is unstable or, if that energy is small, degenerate. Give "
                        "--stability to look for a lower one.")
    if numbers := those(lambda state: state["above_threshold"]):
        warnings.append(f"Excited state(s) {numbers} lie above this functional's ionisation threshold, where a diffuse "
                        "state belongs to the box and not to the molecule. A range-separated hybrid such as cam-b3lyp "
                        "has a truer threshold.")
    if numbers := those(lambda state: state["edge_shift_ha"] > FELT_EDGE):
        warnings.append(f"Excited state(s) {numbers} feel the edge of the box, which raises them by up to about "
                        f"{shift:.2f} eV. Give more --extra-vacuum.")
    return warnings
