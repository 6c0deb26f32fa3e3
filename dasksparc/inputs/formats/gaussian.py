"""Gaussian's input: a route, a title, the charge and multiplicity, the atoms, and sections that the route asks for."""

import math
import re
from itertools import groupby
from typing import NamedTuple

from ase import Atoms
from ase.data import chemical_symbols
from ase.units import Bohr

from dasksparc.inputs.formats.source import Site, Source, site_at, sites_in, spread_moment, uncommented
from dasksparc.inputs.formats.zmatrix import Builder
from dasksparc.inputs.lines import Line, is_number, shown

_SURROUNDINGS = {
    r"\bscrf\b": "a solvent (SCRF)",
    r"\bfield\b": "an electric field",
    r"(?<![\w=(,])charge\b": "a background of point charges",
    r"\bguess\S*mix\b": "a broken-symmetry start (Guess=Mix)",
    r"\boniom\b": "ONIOM's layers",
    r"\bcounterpoise\b": "a counterpoise correction",
}
_PAIRS = re.compile(r"[-+]?\d+[\s,/]+[-+]?\d+(?:[\s,/]+[-+]?\d+)*[\s,]*")
# Element, then a force field's type and charge, then parameters: C-CT--0.1(Iso=13,Fragment=2)
_ATOM = re.compile(r"(-?[^\s,(-]+)(-[^\s,(]*)?\s*(?:\(([^)]*)\))?(.*)")
_HEADING = re.compile(r"(variables|constants)\s*:?", re.IGNORECASE)
Section = list[Line]


class _Job(NamedTuple):
    route: str  # in lower case
    pairs: Line  # of charge and multiplicity: the whole's, then each fragment's or layer's
    rows: Section
    later: list[Section]


def read(source: Source) -> Atoms:
    job = source.choose(_jobs)
    units = " ".join(re.findall(r"\bunits?\s*=?\s*(\([^)]*\)|\S+)", job.route))
    builder = Builder(Bohr if re.search(r"\b(au|bohrs?)\b", units) else 1.0, 1.0 if "rad" in units else math.pi / 180)
    rows, later = _take_variables(source, job, builder)
    fragments: dict[int, list[Site]] = {}
    cell = []
    for row in rows:
        if re.match(r"tv\b", row.text, re.IGNORECASE):
            cell.append(builder.cartesian(row, _words(row.text)[-3:]))
        else:
            fragment = _add_atom(source, builder, row)
            fragments.setdefault(fragment, []).append(builder.sites[-1])

    charge, multiplicity, *parts = (job.pairs.integer(word, "a charge") for word in _words(job.pairs.text))
    if 0 not in fragments and len(parts) == 2 * max(fragments, default=0):
        moments = [math.copysign(abs(part) - 1, part) for part in parts[1::2]]  # negative means spin down
        if abs(sum(moments)) == multiplicity - 1:
            for fragment, sites in fragments.items():
                spread_moment(sites, moments[fragment - 1])
        else:
            source.warn(f"The fragments' spins in {source.path} do not add up to its multiplicity, and are not used.")
    _later_sections(source, job.route, later, builder.sites)
    atoms = source.atoms(builder.sites, charge, multiplicity)
    atoms.pbc = bool(cell)
    source.note_method_unread(job.route, _SURROUNDINGS)
    return atoms


def _words(text: str) -> list[str]:
    return re.findall(r"[^\s,/]+", text)


def _jobs(source: Source) -> list[_Job]:
    """Those that give a geometry, among the jobs that --Link1-- chains."""
    lines = uncommented((line for line in source.lines if not line.text.lstrip().startswith("!")), r"!.*")
    jobs, borrowed = [], False
    for link, group in groupby(lines, lambda line: line.text.lower() == "--link1--"):
        sections = [list(part) for filled, part in groupby(group, lambda line: bool(line.text)) if filled]
        start = next((i for i, part in enumerate(sections) if any(line.text[0] == "#" for line in part)), None)
        if link or start is None:
            continue
        route = " ".join(line.text for line in sections[start] if line.text[0] != "%").lower()
        if re.search(r"\bgeom\w*\s*[=(]\s*(\([^)]*?|[^\s)]*?)(check|chk)", route):
            borrowed = True
            continue
        rest = sections[start + 1 :]
        # A title may look like a charge and a multiplicity, but no atoms follow it. Some files have none.
        first = next((i for i, part in enumerate(rest[:2]) if part[1:] and _PAIRS.fullmatch(part[0].text)), None)
        if first is None:
            raise (rest[1:2] or sections[-1:])[0][0].error(
                "expected the charge and multiplicity, and then the atoms. They follow the route and the title, with "
                "a blank line after each."
            )
        jobs.append(_Job(route, rest[first][0], rest[first][1:], rest[first + 1 :]))
    if borrowed and not jobs:
        raise source.error("takes its geometry from a checkpoint file (Geom=Check). Give the log or the .fchk file.")
    if not jobs:
        raise source.error("has no route, a line that starts with #, so it is no Gaussian input. Convert it to XYZ.")
    if borrowed:
        source.note(f"The jobs of {source.path} that take their geometry from a checkpoint file are not read.")
    return jobs


def _take_variables(source: Source, job: _Job, builder: Builder) -> tuple[Section, list[Section]]:
    """Defines the variables and constants, and returns the atoms' lines and the sections that remain."""
    end = next((i for i, row in enumerate(job.rows) if _HEADING.fullmatch(row.text) or re.match(r"\w+\s*=", row.text)),
               len(job.rows))
    rows, later = job.rows[:end], [job.rows[end:], *job.later] if job.rows[end:] else list(job.later)
    used = {word.lstrip("+-").lower() for row in rows for word in _words(row.text)[1:]}

    def defines(line: Line) -> bool:
        words = re.split(r"[\s=,]+", line.text.lower())
        return words[0][:1].isalpha() and words[0] in used - set(builder.variables) and is_number("".join(words[1:2]))

    def is_basis(section: Section) -> bool:
        return any(line.text == "****" for line in section)

    while later and not is_basis(later[0]) and (_HEADING.fullmatch(later[0][0].text) or any(map(defines, later[0]))):
        constant = bool(builder.variables)
        for line in later.pop(0):
            if heading := _HEADING.fullmatch(line.text):
                constant = heading[1].lower() == "constants"
            elif builder.define(line) or constant:
                source.note_constraint(line)
    return rows, later


def _add_atom(source: Source, builder: Builder, row: Line) -> int:
    """Returns its fragment, or 0."""
    if not (match := _ATOM.fullmatch(row.text)):
        raise row.error(f"expected an atom, not {shown(row.text)}. Correct it.")
    label, kind, words = match[1], (match[2] or "").lower(), _words(match[4])
    parameters = dict(re.findall(r"(\w+)\s*=\s*([^\s,]+)", (match[3] or "").lower()))
    absent = re.fullmatch(r"(x|bq)(\d\w*)?|-1|0", label, re.IGNORECASE) or kind == "-bq"
    number, mass = (0, None) if absent else row.nuclide(label)
    if number and "iso" in parameters:
        mass = _mass(row, number, parameters["iso"])
    if "znuc" in parameters and row.number(parameters["znuc"], "ZNuc") != number:
        raise row.error("ZNuc changes a nuclear charge, which dasksparc cannot do. Remove it.")

    # An ONIOM layer follows the coordinates. Where an atom's label is due, H is that; and it may be a variable.
    labels_at = range(0, 2 * min(len(builder.sites), 3), 2)
    layers = (i for i, word in enumerate(words) if word.upper() in ("H", "M", "L")
              and word.lower() not in builder.variables and (i not in labels_at or words[0] in ("0", "-1")))
    words = words[: next(layers, None)]
    code = 0
    # Four words are a freeze code and x, y, z. Only a third atom may have a bond and an angle instead.
    if len(words) == 4 and re.fullmatch(r"0|-\d+", words[0]):
        code = int(words.pop(0))
    elif len(words) == 4 and words[0] == "1" and (len(builder.sites) != 2 or not words[2].isalnum()):
        words.pop(0)
    where = builder.cartesian(row, words) if len(words) == 3 else builder.internal(row, words)
    if code < -1:  # a rigid block
        source.note_constraint(row)
    builder.add(label, Site(number, where, mass, fixed="xyz" * (code == -1)))
    return row.integer(parameters.get("fragment", "0"), "Fragment")


def _mass(line: Line, number: int, word: str) -> float:
    """A whole number names an isotope, and any other is the mass itself."""
    mass = line.number(word, "an isotope")
    return line.isotope(number, int(mass)) if word.isdecimal() else mass


def _later_sections(source: Source, route: str, sections: list[Section], sites: list[Site]) -> None:
    lines = [line for section in sections for line in section]
    for line in lines:
        if re.search(r"\b(modred|addred|(add|read)?gic)", route):
            if atom := re.fullmatch(r"(?:x\s+)?(\d+|\*)\s+([fa])", " ".join(_words(line.text.lower()))):
                for site in sites if atom[1] == "*" else [site_at(sites, line, atom[1])]:
                    site.fixed = "xyz" * (atom[2] == "f")
            elif held := re.fullmatch(r"(?:[bad] )?(\d+(?: \d+){1,3}) (?:=?(-?\d+\.\d*) )?f",
                                      " ".join(_words(line.text.lower()))):
                source.hold(line, [site_at(sites, line, word) for word in held[1].split()], sites, held[2] or "")
            elif re.search(r"^[a-z]?[\s\d*.,=+-]+\b(f|s[\s\d.,+-]+)$|\b(freeze|frozen|nsteps)\b", line.text, re.I):
                source.note_constraint(line)
    if re.search(r"\bmassage\b", route):
        _massage(source, lines, sites)
    if re.search(r"\b(read|rd)(opt|freeze)", route):
        _read_optimize([line for line in lines if re.match(r"(?i)(not?)?atoms\b", line.text)], sites)
    if re.search(r"\breadiso", route):
        real = [site for site in sites if site.number]
        # The temperature and pressure come first.
        listed = [part[1:] for part in sections if len(part) > 1 and all(is_number(line.text) for line in part[1:])]
        if not listed or len(listed[0]) != len(real):
            raise source.error(f"asks for ReadIsotopes, but does not list {len(real)} of them. Give one for each atom.")
        for site, line in zip(real, listed[0], strict=True):
            site.mass = _mass(line, site.number, line.text)


def _massage(source: Source, lines: list[Line], sites: list[Site]) -> None:
    """`2 Nuc 0.0` makes a ghost of an atom."""
    changes = [(line, words) for line in lines if len(words := _words(line.text.lower())) > 2 and words[0].isdigit()]
    if not changes or any(kind not in ("nuc", "0") or not is_number(charge) or line.number(charge, "Nuc")
                          for line, (_, kind, charge, *_) in changes):
        raise source.error("asks for Massage, of which only a nuclear charge of 0, for a ghost, is understood. Remove "
                           "the rest, or convert the file to XYZ.")
    for line, (atom, *_) in changes:
        site_at(sites, line, atom).number = 0


def _read_optimize(lines: list[Line], sites: list[Site]) -> None:
    """`noatoms atoms=1,3-5 notatoms=H`: each changes, in turn, the list of atoms that move."""
    for line in lines:
        for key, listed in re.findall(r"(noatoms|notatoms|atoms)\s*=?((?:(?!no|atoms).|no\b)*)", line.text.lower()):
            symbols = re.findall(r"[a-z]+", listed)
            named = [site for site in sites if chemical_symbols[site.number].lower() in symbols]
            for site in sites if key == "noatoms" else named + sites_in(sites, line, listed):
                site.fixed = "xyz" * (key != "atoms")
