"""The ground state at one geometry."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ase.units import Bohr, Debye, Hartree
from numpy.linalg import norm

from dasksparc.physics.orbitals.occupations import SPIN_NAMES
from dasksparc.result import Result
from dasksparc.result.from_scf import result_of
from dasksparc.result.ground_state import SCF_REMEDY
from dasksparc.scf.solver import MAY_POLARISE, Solver
from dasksparc.tasks.interface import Plan, Request, Task
from dasksparc.views.findings import KCAL_MOL
from dasksparc.views.panels import GROUND_STATE

LISTED_ATOMS = 20
NAMED_TERMS = {"dispersion": "dispersion", "solvent_polarisation": "polarisation", "solvent_first_shell": "first shell"}


class Run(Task):
    """Find the electronic ground state and the forces of an isolated molecule or cluster."""

    page = GROUND_STATE
    in_lists = several_inputs = follows_input = single_scf = True

    def complete(self, plan: Plan, request: Request, options: Any, trajectory: Path | None) -> Plan:
        """The spins may part if the user has left them open. Norm-conserving potentials keep their earlier numbers."""
        problem = plan.problem
        open_spin = problem.spins == 1 and problem.settings.spin is None and request.settings.get("polarized") is None
        if open_spin and any(potential.augmentation for potential in problem.potentials):
            return replace(plan, progress=replace(plan.progress, values={MAY_POLARISE: True}))
        return plan

    def carry_out(self, solver: Solver, **overrides: Any) -> Result:
        solver.solve(solver.progress.values.get(MAY_POLARISE, False))
        return result_of(solver)

    def summary(self, result: Result) -> str:
        return scf_summary(result)

    def complaint(self, result: Result) -> str:
        return (f"NOT CONVERGED after {len(result.scf_history)} iterations: the residual is {result.residual:.1e}. "
                f"{SCF_REMEDY}")


def scf_summary(result: Result, free_force: float | None = None) -> str:
    """`free_force` is the largest along the coordinates that may move, if some may not."""
    count = len(result.scf_history)
    verdict = f"Converged in {count} iterations" if result.converged else f"NOT CONVERGED after {count} iterations"
    dipole, terms = float(norm(result.dipole)), result.energy_terms
    lines = [
        f"\n{verdict}",
        f"  Electronic energy {result.free_energy:16.8f} Ha       ({result.free_energy * Hartree:.5f} eV)",
        *(f"    {name:15} {terms[key]:16.8f} Ha       ({terms[key] * KCAL_MOL:.2f} kcal/mol, included)"
          for key, name in NAMED_TERMS.items() if key in terms),
        f"  Fermi level       {result.fermi_level:16.6f} Ha",
    ]
    for of_spin, *levels in zip(SPIN_NAMES[len(result.gaps)], result.homo, result.lumo, result.gaps, strict=True):
        names = (f"{name}{of_spin}" for name in ("HOMO", "LUMO", "Gap" if of_spin else "HOMO-LUMO gap"))
        lines += [f"  {name:18}{level:16.6f} Ha       ({level * Hartree:.3f} eV)"
                  for name, level in zip(names, levels, strict=True) if level is not None]
    lines.append(f"  Dipole            {dipole:16.6f} e Bohr   ({dipole * Bohr / Debye:.3f} D)")
    if field := result.settings["field"]:
        lines.append(f"  Field             {norm(field):16.6f} Ha/(e Bohr), whose energy is included")
    if len(result.eigenvalues) == 2:
        lines.append(f"  Spin moment       {result.magnetic_moment:16.6f} Bohr magnetons")
        if result.spin_squared is not None:
            half = abs(result.magnetic_moment) / 2
            lines.append(f"  <S^2>             {result.spin_squared:16.4f}          "
                         f"({half * (half + 1):.4f} for a pure spin state)")
    force, which = (result.largest_force, "") if free_force is None else (free_force, "  along the free coordinates")
    lines += [f"  Largest force     {force:16.6f} Ha/Bohr{which}", "\nForces (Ha/Bohr)"]
    for atom, (symbol, (x, y, z)) in enumerate(zip(result.symbols[:LISTED_ATOMS], result.forces, strict=False)):
        lines.append(f"{atom:5d} {symbol:2} {x:12.6f} {y:12.6f} {z:12.6f}")
    spin = len(result.eigenvalues) == 2
    lines.append(f"\nHirshfeld charges (e){' and spin moments (Bohr magnetons)' * spin}")
    for atom, symbol in enumerate(result.symbols[:LISTED_ATOMS]):
        moment = f" {result.hirshfeld_moments[atom]:12.4f}" if spin else ""
        lines.append(f"{atom:5d} {symbol:2} {result.hirshfeld_charges[atom]:12.4f}{moment}")
    if len(result.symbols) > LISTED_ATOMS:
        lines.append(f"  and {len(result.symbols) - LISTED_ATOMS} more atoms; --json writes them all")
    if result.seconds:
        lines.append("\nSeconds: " + ", ".join(f"{phase} {spent:.2f}" for phase, spent in result.seconds.items()))
    return "\n".join(lines)
