"""Convergence with the box (paper, §4.1) and with the mesh (§4.2)."""

import numpy as np
from ase.units import Bohr

from benchmarks.paper.display import panels, pretty, table
from benchmarks.paper.notebook import Notebook
from benchmarks.paper.plane_waves import plane_waves
from benchmarks.paper.systems import PAPER, dimer, errors, gold13, in_cube, water

ERRORS = "energy error (Ha/atom)", "force error (Ha/Bohr)"


def box(book: Notebook) -> None:
    """Each side is an even number of spacings, so the atoms keep their place in the mesh and its error cancels."""
    sides, rows = [12.0, 13.2, 14.4, 15.6, 16.8, 18.0], []
    with panels(book.figure(), "side of the box (Bohr)", *ERRORS) as axes:
        for name, atoms in ("CO", dimer("CO", 0.92 * 2.13)), ("H2O", water(1.08)):
            atoms.translate(np.array([0.35, -0.25, 0.15]) * Bohr)
            *entries, reference = [
                book.entry(f"{name} {side}", in_cube, atoms, side, 0.3, book.client, PAPER | {"tolerance": 1e-7})
                for side in [*sides, 27.0]
            ]
            for panel, label, error in zip(axes, ERRORS, errors(entries, reference), strict=True):
                panel.semilogy(sides, error, "o-", label=pretty(name))
                tenfold = -1 / np.polyfit(sides, np.log10(error), 1)[0]
                rows.append([pretty(name), label, f"{error[0]:.1e}", f"{error[-1]:.1e}", f"{tenfold:.1f}"])
    table(["molecule", "", "12 Bohr", "18 Bohr", "Bohr for each factor of ten"], rows)


def mesh(book: Notebook) -> None:
    # The neutral icosahedron has no multipole below l = 6, so its periodic images need no correction.
    cases = [
        ("H2O", water(1.08), 18.0, [0.5, 0.43, 0.36, 0.3, 0.25, 0.2, 0.16], [60, 90], 0.001, "martyna-tuckerman"),
        ("Au13", gold13(), 22.0, [0.8, 0.7, 0.6, 0.52, 0.46, 0.4, 0.33], [20, 28], 0.005, "none"),
    ]
    rows, references = [], []
    with panels(book.figure(), "spacing (Bohr)", *ERRORS) as axes:
        for number, (name, atoms, side, spacings, cutoffs, smearing, isolation) in enumerate(cases):
            colour = f"C{number}"
            entries = [book.entry(f"{name} {h}", in_cube, atoms, side, h, book.client, PAPER | {"smearing": smearing})
                       for h in spacings]
            lower, reference = [book.entry(f"{name} pw.x {cutoff} Ha", plane_waves, atoms, side, cutoff, smearing,
                                           isolation) for cutoff in cutoffs]
            h = np.array([entry["spacing"] for entry in entries])
            for panel, label, error in zip(axes, ERRORS, errors(entries, reference), strict=True):
                order, offset = np.polyfit(np.log(h), np.log(error), 1)
                panel.loglog(h, error, "o", color=colour, label=f"{pretty(name)}, order {order:.1f}")
                panel.loglog(h, np.exp(offset) * h**order, color=colour, linewidth=1)
                ticks = [0.2, 0.3, 0.4, 0.5, 0.7]
                panel.set_xticks(ticks, map(str, ticks))
                panel.set_xticks([], minor=True)
                rows.append([pretty(name), label, f"{error[0]:.1e} at {h[0]:.2f}", f"{error[-1]:.1e} at {h[-1]:.2f}",
                             f"{order:.1f}"])
            doubts = [f"{error[0]:.1e}" for error in errors([lower], reference)]
            references.append([pretty(name), f"{entries[-1]['energy']:.6f}", f"{reference['energy']:.6f}",
                               f"{cutoffs[0]} to {cutoffs[1]} Ha", *doubts])
    table(["system", "", "coarsest", "finest", "fitted order"], rows)
    table(["system", "ours (Ha/atom)", "pw.x", "raising its cutoff", "moves the energy", "and forces"], references)
