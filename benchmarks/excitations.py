"""Excited states and Raman activities beside PySCF's, with all electrons. dasksparc has its defaults.

    python -m benchmarks.excitations states [--xc pbe0] [NAME...]     ten molecules' three lowest singlets and triplets
    python -m benchmarks.excitations kinds                            other functionals, radicals and a solvent
    python -m benchmarks.excitations raman                            water
    python -m benchmarks.excitations time XYZ [--xc pbe0]             five singlets, and PySCF's in def2-TZVP

PySCF has aug-cc-pVTZ, with a more diffuse s, p and d shell on each atom but hydrogen, and a tight d on sulfur.
Molecules are turned at random.
"""

import argparse
import json
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr, Hartree
from scipy.spatial.transform import Rotation

import dasksparc
from benchmarks.measure import Caps, Log, measure, print_table, run_dasksparc

MOLECULES = "H2O", "NH3", "H2CO", "CO", "N2", "C2H4", "C2H2", "HCN", "SH2", "SO2"
KINDS: list[tuple[str, str, dict[str, Any]]] = [
    ("H2CO", "lda_x+lda_c_vwn", {}), ("H2CO", "b3lyp", {}), ("H2CO", "cam-b3lyp", {}),
    ("H2CO", "cam-b3lyp", {"triplets": True}), ("H2O", "hf", {}), ("H2O", "blyp", {"triplets": True}),
    ("CO", "pbe0", {"tamm_dancoff": True}), ("H2CO", "pbe", {"solvent": "water"}), ("NH2", "pbe", {}),
    ("NH2", "pbe0", {}), ("CN", "pbe", {}), ("HCO", "b3lyp", {}), ("NO2", "pbe", {}),
]
ROOTS, SPARE = 3, 2
GUESSES = 20  # with fewer, a diffuse basis hides valence states from PySCF
STEP = 3.3  # the ratio of two exponents


def turned(name: str) -> Atoms:
    atoms = molecule(name)
    atoms.positions = Rotation.random(rng=sum(name.encode())).apply(atoms.positions)
    return atoms


def pyscf_ground_state(atoms: Atoms, xc: str, basis: str | None = None, solvent: str | None = None) -> Any:
    from pyscf import dft, gto

    def diffuse(symbol: str) -> list:
        shells = list(gto.basis.load("aug-cc-pvtz", symbol))
        if symbol == "S":  # whose bonds need a tighter d shell
            shells.append([2, [STEP * max(row[0] for shell in shells if shell[0] == 2 for row in shell[1:]), 1.0]])
        least = (min(row[0] for shell in shells if shell[0] == l for row in shell[1:]) for l in range(3))
        return shells + [[l, [exponent / STEP, 1.0]] for l, exponent in enumerate(least) if symbol != "H"]

    mol = gto.M(atom=list(zip(atoms.symbols, atoms.positions, strict=True)), verbose=0, max_memory=6000,
                basis=basis or {symbol: diffuse(symbol) for symbol in set(atoms.symbols)},
                spin=int(atoms.numbers.sum()) % 2)
    method = dft.KS(mol, xc={"lda_x+lda_c_vwn": "lda,vwn", "cam-b3lyp": "camb3lyp"}.get(xc, xc))
    method = method.density_fit() if basis else method
    if solvent:
        from pyscf.solvent import smd

        from dasksparc.solvents import solvent as named

        method = method.PCM()
        method.with_solvent.method, method.with_solvent.eps = "IEF-PCM", named(solvent).permittivity
        method.with_solvent.radii_table = smd.smd_radii(named(solvent).acidity)
    return method


def pyscf_states(
    atoms: Atoms, xc: str, roots: int = ROOTS + SPARE, basis: str | None = None, triplets: bool = False,
    tamm_dancoff: bool = False, solvent: str | None = None,
) -> dict:
    start = time.perf_counter()
    ground = pyscf_ground_state(atoms, xc, basis, solvent).run()
    middle, response = time.perf_counter(), ground.TDA() if tamm_dancoff else ground.TDDFT()
    guesses = None if basis else response.get_init_guess(ground, GUESSES)
    response.set(singlet=not triplets, conv_tol=1e-3).run(guesses, nstates=roots)
    assert ground.converged and all(response.converged[:ROOTS])
    return {"energies": response.e.tolist(), "strengths": response.oscillator_strength().tolist(),
            "ground_seconds": middle - start}


def own_states(atoms: Atoms, xc: str, **choices: Any) -> dict:
    found = dasksparc.excitations(atoms, xc=xc, roots=ROOTS, **choices)
    assert found.converged, found.failure
    return {"energies": found.excitation_energies.tolist(), "strengths": found.oscillator_strengths.tolist(),
            "iterations": found.response_iterations,
            "flagged": [state["above_threshold"] and state["edge_shift_ha"] * Hartree > 0.02 for state in found.states]}


def logged(log: Log, case: str, variant: str, run: Callable[[], dict]) -> dict:
    if not log.runs(case, variant):
        start = time.perf_counter()
        log.add(case, variant, run() | {"seconds": time.perf_counter() - start, "bytes": 0})
    return log.runs(case, variant)[0]


def compare_states(log: Log, cases: list[tuple[str, str, dict[str, Any]]]) -> None:
    """A star marks a diffuse state above the ionisation threshold, which neither a box nor a basis converges."""
    rows, errors, ratios = [], [], []
    for name, xc, choices in cases:
        label = " ".join([xc, *(key if value is True else value for key, value in choices.items())])
        own, theirs = (logged(log, f"{name} {label}", program, partial(run, turned(name), xc, **choices))
                       for program, run in (("dasksparc", own_states), ("PySCF", pyscf_states)))
        cells = []
        for ours, other, f, g, flagged in zip(own["energies"], theirs["energies"], own["strengths"],
                                              theirs["strengths"], own["flagged"], strict=False):
            strengths = f", f {f:.3f} ({g:.3f})" * (max(f, g) > 5e-4)
            cells.append(f"{ours * Hartree:.2f} ({other * Hartree:.2f}){'*' * flagged}{strengths}")
            errors += [abs(ours - other) * Hartree] * (not flagged)
            ratios += [abs(f / g - 1)] if g > 0.01 and not flagged else []
        rows.append([name, label, *cells, own["iterations"]])
    print_table(["", "", *(f"state {n + 1}, eV (PySCF)" for n in range(ROOTS)), "iterations"], rows)
    print(f"{len(errors)} states without a star: mean {np.mean(errors):.3f} eV, largest {max(errors):.3f}. "
          f"{len(ratios)} strengths over 0.01: mean {np.mean(ratios):.1%}, largest {max(ratios, default=0):.1%}.")


def pyscf_raman(atoms: Atoms, modes: np.ndarray, xc: str, step: float = 0.02, field: float = 1e-3) -> dict:
    """Another way round than ours: the polarizability from dipoles, at geometries along each mode."""

    def polarizability(moved: Atoms) -> np.ndarray:
        method = pyscf_ground_state(moved, xc).set(conv_tol=1e-12).run()
        core, lever, guess, dipoles = method.get_hcore(), method.mol.intor("int1e_r"), method.make_rdm1(), []
        for change in (sign * field * axis for axis in lever for sign in (1, -1)):
            method.get_hcore = lambda *_, change=change: core + change
            dipoles.append(method.run(guess).dip_moment(unit="au", verbose=0))
        return np.subtract(dipoles[::2], dipoles[1::2]) / (2 * field)

    activities, ratios = [], []
    for mode in modes:
        forth, back = (polarizability(Atoms(atoms.numbers, atoms.positions + sign * step * Bohr * mode))
                       for sign in (1, -1))
        slope = (forth - back) / (2 * step) * Bohr**2 / np.sqrt(np.sum(mode**2, axis=1) @ atoms.get_masses())
        mean = np.trace(slope) / 3
        anisotropy = 1.5 * np.sum(((slope + slope.T) / 2 - mean * np.eye(3)) ** 2)
        activities.append(45 * mean**2 + 7 * anisotropy)
        ratios.append(3 * anisotropy / (45 * mean**2 + 4 * anisotropy))
    return {"raman_activities_a4_amu": activities, "depolarisation_ratios": ratios}


def compare_raman(log: Log, xc: str) -> None:
    own = logged(log, f"H2O {xc} Raman", "dasksparc",
                 lambda: dasksparc.vibrations(turned("H2O"), xc=xc, relax=True, raman=True).to_dict())
    atoms = Atoms(own["symbols"], np.multiply(own["positions_bohr"], Bohr))
    theirs = logged(log, f"H2O {xc} Raman", "PySCF", partial(pyscf_raman, atoms, np.array(own["modes"]), xc))
    print_table(["1/cm", "Å⁴/amu (PySCF)", "depolarisation (PySCF)"], [
        [f"{frequency:.0f}", *(f"{own[key][mode]:.2f} ({theirs[key][mode]:.2f})"
                               for key in ("raman_activities_a4_amu", "depolarisation_ratios"))]
        for mode, frequency in enumerate(own["frequencies_per_cm"])])


def compare_times(log: Log, xyz: Path, xc: str, minutes: float) -> None:
    """Whole processes. PySCF has density fitting."""

    def whole(*words: str, caps: Caps | None = None) -> dict:
        with tempfile.TemporaryDirectory() as scratch:
            run = measure([sys.executable, *words], Path(scratch), caps, PYTHONPATH=str(Path(__file__).parents[1]))
            return run if "stopped" in run else run | {"result": json.loads(Path(scratch, "result.json").read_text())}

    script = ("import json, ase.io, benchmarks.excitations as e; json.dump(e.pyscf_states("
              f"ase.io.read({str(xyz.resolve())!r}), {xc!r}, 5, 'def2-tzvp'), open('result.json', 'w'))")
    runs: dict[str, Callable[[], dict]] = {
        "ground state": partial(run_dasksparc, xyz, "--xc", xc),
        "five states": partial(whole, "-m", "dasksparc", "excitations", str(xyz.resolve()), "--xc", xc, "--json",
                               "result.json"),
        "PySCF": partial(whole, "-c", script, caps=Caps(60 * minutes)),
    }
    case, rows = f"{ase.io.read(xyz).get_chemical_formula()} {xc}", []
    for name, run in list(runs.items())[: None if minutes else -1]:
        if not log.runs(case, name):
            log.add(case, name, run())
        found = log.runs(case, name)[0]
        result = found.get("result", {})
        energies = result.get("excitation_energies_ha", result.get("energies", ()))
        rows.append([name, f"{found['seconds']:.0f}{', and stopped' * ('stopped' in found)}",
                     f"{found['bytes'] / 1e9:.1f}", ", ".join(f"{energy * Hartree:.2f}" for energy in energies)])
    print_table([case, "s", "GB", "eV"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["states", "kinds", "raman", "time"])
    parser.add_argument("names", nargs="*", metavar="NAME", help="of ASE's molecules; for `time`, a file")
    parser.add_argument("--xc", default="pbe")
    parser.add_argument("--minutes", type=float, default=60, help="for PySCF's timed run; default: %(default)s")
    parser.add_argument("--log", type=Path, default=Path("excitations.jsonl"), help="default: %(default)s")
    arguments = parser.parse_intermixed_args()
    log, xc = Log(arguments.log), arguments.xc
    warnings.simplefilter("ignore", dasksparc.DaskSparcWarning)
    if arguments.what == "raman":
        compare_raman(log, xc)
    elif arguments.what == "time":
        compare_times(log, Path(*arguments.names), xc, arguments.minutes)
    else:
        compare_states(log, KINDS if arguments.what == "kinds" else [
            (name, xc, choices) for name in arguments.names or MOLECULES for choices in ({}, {"triplets": True})])


if __name__ == "__main__":
    main()
