"""Elements from the names that biomolecular formats give to atoms, where CA is carbon or calcium."""

import re
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols, covalent_radii

from dasksparc.inputs.formats.source import Site, Source
from dasksparc.inputs.hydrogens import RESIDUES
from dasksparc.inputs.lines import Line, shown
from dasksparc.neighbours import nearest

# Amino acids with their protonation states and caps, and nucleotides: every name begins with its element.
_STANDARD = re.compile(
    r"[NC]?(ALA|ARG|AS[NPH]|CY[SXM]|GL[NUYH]|HI[SDEP]|HS[DEP]|ILE|LEU|LY[SN]|MET|PHE|PRO|SER|THR|TRP|TYR|VAL)[A-Z\d]?"
    r"|ACE|NME|[DR]?[ACGTU][35]?"
)
_IONS = {"SOD": "Na", "POT": "K", "CLA": "Cl", "CAL": "Ca", "CES": "Cs", "LIT": "Li", "RUB": "Rb", "BAR": "Ba",
         "CAD": "Cd", "IOD": "I"}  # CHARMM's
_VIRTUAL = re.compile(r"M|MW\w*|M[CN][A-Z\d]*\d|OM|EPW?\d*|LP\w*|DUM?\d*|X|XX|BQ")  # massless sites of force fields
_ORGANIC = "HDCNOSP"
_HEAVIEST = 96
# Distances to the nearest atom, as multiples of the sum of covalent radii.
_TOO_NEAR, _BONDED = 0.83, 1.1


class Named(NamedTuple):
    line: Line
    name: str
    residue: str
    position: np.ndarray
    element: str = ""  # if the file states it
    two_letters: bool | None = None  # what the name's place in a PDB line suggests


def named_atoms(source: Source, records: Sequence[Named], charge: float | None = None) -> Atoms:
    choices = [_candidates(record) for record in records]
    symbols = [choice[0] for choice in choices]
    if doubtful := [i for i, choice in enumerate(choices) if len(choice) > 1]:
        real = [i for i, symbol in enumerate(symbols) if symbol != "X"]
        partners, distances = nearest(np.array([records[i].position for i in real]), reach=3.0)
        radii = covalent_radii[[_number(symbols[i]) for i in real]]
        for i in doubtful:
            at = bisect_left(real, i)
            symbols[i] = _by_distance(records[i], choices[i], distances[at], radii[partners[at]])
    guesses = {f"{record.name} as {symbol}": None for record, symbol in zip(records, symbols, strict=True)
               if symbol != record.element and _pair(record.name) and not (record.element and symbol == "X")}
    if guesses:
        source.note(f"Elements in {source.path} are taken from the atoms' names, residues and bonds: "
                    f"{', '.join(list(guesses)[:12])}{', ...' * (len(guesses) > 12)}.")
    sites = [Site(0, record.position) if symbol == "X" else Site(_number(symbol), record.position,
                                                                 record.line.nuclide(symbol)[1])
             for record, symbol in zip(records, symbols, strict=True)]
    atoms = source.atoms(sites, charge)
    atoms.new_array(RESIDUES, np.array([r.residue for r, site in zip(records, sites, strict=True) if site.number]))
    return atoms


def is_symbol(word: str) -> bool:
    return word in ("D", "T") or word in chemical_symbols[1:]


def _number(symbol: str) -> int:
    return atomic_numbers.get(symbol, 1)  # D and T


def _pair(name: str) -> str:
    """The element that a name's first two letters spell, if any."""
    letters = name.lstrip("0123456789")[:2].capitalize()
    return letters if len(letters) == 2 and letters in atomic_numbers else ""


def _candidates(record: Named) -> list[str]:
    """One symbol; or the one-letter and the two-letter reading, if only the geometry can tell."""
    name, residue = record.name.lstrip("0123456789").upper(), record.residue.upper()
    first, pair = name[:1], _pair(name)
    standard = _STANDARD.fullmatch(residue) and first in _ORGANIC and pair not in ("Se", "Cl") and name
    if record.element:
        # Some converters fill the element's column with the name's first two letters.
        return [first, pair] if standard and record.element == pair else [record.element]
    if name in _IONS and residue in (name, "ION"):
        return [_IONS[name]]
    real = (pair == "Mn" and not _STANDARD.fullmatch(residue)) or (name == "OM" and "TIP" not in residue)
    if _VIRTUAL.fullmatch(name) and not real:
        return ["X"]
    if pair and atomic_numbers[pair] > _HEAVIEST:
        pair = ""
    if standard:
        return [first]
    if pair:
        doubtful = first in _ORGANIC or (first in "BFI" and name[2:3].isalpha())  # BAA may be a ligand's boron
        return [first, pair] if doubtful else [pair]
    if is_symbol(first) and first != "T":
        return [first]
    raise record.line.error(f"cannot tell the element of the atom named {shown(record.name)}. Name it by its element.")


def _by_distance(record: Named, choices: list[str], distance: float, radius: float) -> str:
    """`distance` is to the nearest atom, whose radius is that of its own one-letter reading."""
    single, pair = choices
    small, large = (distance / (covalent_radii[_number(symbol)] + radius) for symbol in choices)
    if large < _TOO_NEAR:
        return single if small < _BONDED + 0.1 * (record.two_letters is False) else pair
    if small > _BONDED or pair in ("Cl", "Si", "Se", "Pd", "Pt") or record.name[1:2].islower():
        return pair
    if record.two_letters is not None:
        return pair if record.two_letters else single
    return single if abs(np.log(small)) < abs(np.log(large)) else pair


def net_charge(source: Source, partial_charges: Sequence[float]) -> int | None:
    """Their sum, if it is whole to within their rounding."""
    total = sum(partial_charges)
    if abs(total) < 1e6 and abs(total - round(total)) < 0.05:
        return round(total) if any(partial_charges) else None
    source.warn(f"The partial charges in {source.path} sum to {total:.3g}, which is not a whole number, so they are "
                "not used. Give any net charge with --charge.")
    return None
