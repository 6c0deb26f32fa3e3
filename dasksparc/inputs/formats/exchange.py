"""Formats that programs write for one another: QCSchema, and Gaussian's formatted checkpoint and External input."""

import json
import re

import numpy as np
from ase import Atoms
from ase.units import Bohr

from dasksparc.inputs.formats.source import Site, Source, position, unusual_mass
from dasksparc.inputs.lines import Line


def read_qcschema(source: Source) -> Atoms:
    line = Line(str(source.path), 1, "")
    try:
        molecule = json.loads(source.text)
        keys = ("final_molecule", "molecule", "initial_molecule")
        while key := next((key for key in keys if key in molecule), None):
            molecule = molecule[key]
        symbols, count = molecule["symbols"], len(molecule["symbols"])
        positions = Bohr * np.array(molecule["geometry"], float).reshape(count, 3)
        sites = []
        for symbol, where, real, mass, isotope in zip(
            symbols, positions, molecule.get("real") or [True] * count, molecule.get("masses") or [0] * count,
            molecule.get("mass_numbers") or [0] * count, strict=True,
        ):
            number, named = line.nuclide(symbol)
            mass = mass or (line.isotope(number, isotope) if isotope > 0 else 0)
            sites.append(Site(number * bool(real), where, named or unusual_mass(number, mass)))
        periodic = "lattice" in (molecule.get("extras") or {}).get("periodic", {})
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise source.error(f"is no whole QCSchema molecule ({type(error).__name__}: {error}). Restore it.") from None
    atoms = source.atoms(sites, molecule.get("molecular_charge"), molecule.get("molecular_multiplicity"))
    atoms.pbc = periodic
    return atoms


def read_checkpoint(source: Source) -> Atoms:

    def field(name: str) -> list[float]:
        """A number, or an array with its length, under a heading that starts in the first column."""
        if not (match := re.search(rf"(?m)^{name} +[IR] +(?:N= *(\d+) *\n)?((?:.*\n)(?: .*\n)*)", source.text + "\n")):
            return []
        line = source.lines[source.text.count("\n", 0, match.start())]
        values = [line.number(word, name) for word in match[2].split()]
        if len(values) != int(match[1] or 1):
            raise source.cut_short(f"{name} has {len(values)} of its {match[1] or 1} numbers")
        return values

    numbers, places = field("Atomic numbers"), field("Current cartesian coordinates")
    if len(places) != 3 * len(numbers) or not set(numbers) <= set(range(119)):
        raise source.cut_short("its atoms and coordinates do not match")
    sites = [Site(int(number), Bohr * np.array(places[3 * i : 3 * i + 3])) for i, number in enumerate(numbers)]
    for site, nucleus in zip(sites, field("Nuclear charges"), strict=False):
        site.number *= bool(nucleus)
    for site, mass in zip(sites, field("Real atomic weights"), strict=False):
        site.mass = unusual_mass(site.number, mass)
    atoms = source.atoms(sites, *(next(iter(field(name)), None) for name in ("Charge", "Multiplicity")))
    atoms.pbc = any(field("Number of translation vectors"))
    source.note(f"The method, solvent and constraints in {source.path} are not read.")
    return atoms


def read_external(source: Source) -> Atoms:
    head, *rows = [line for line in source.lines if line.text] or source.lines[:1]
    if len(words := head.text.split()) != 4:
        raise head.error("expected the number of atoms, of derivatives, the charge and the multiplicity. Correct it.")
    count, _, charge, multiplicity = (head.integer(word, "each number") for word in words)
    if not 0 < count <= len(rows):
        raise source.cut_short(f"it announces {count} atoms but holds {len(rows)}")
    sites = [Site(row.element(row.text.split()[0]), position(row, row.text.split()[1:], Bohr)) for row in rows[:count]]
    if multiplicity:  # xtb and its kin write the unpaired electrons here, which the number of electrons gives away
        multiplicity += (sum(site.number for site in sites) - charge + multiplicity + 1) % 2
    return source.atoms(sites, charge, multiplicity or None)
