"""The geometries in Gaussian's, ORCA's and NWChem's outputs, also of runs that were cut off."""

import re
from collections.abc import Iterator

from ase import Atoms
from ase.units import Bohr

from dasksparc.inputs.formats.nwchem import element_of_tag
from dasksparc.inputs.formats.source import Site, Source, position, unusual_mass
from dasksparc.inputs.lines import Line

_GAUSSIAN_SURROUNDINGS = {r"^\s*Solvent\s*:": "a solvent", r"^\s*#.*\bfield\b": "an electric field",
                          r"^\s*Point Charges:": "a background of point charges", r"^\s*ONIOM:": "ONIOM's layers"}
_ORCA_SURROUNDINGS = {r"CPCM SOLVATION MODEL": "a solvent", r"^\|.*\befield\b": "an electric field",
                      r"^\|.*pointcharges": "a background of point charges"}
_NWCHEM_SURROUNDINGS = {r"^\s*cosmo\b|COSMO solvation|\(cosmo\)": "a solvent",
                        r"^\s*Bq Structure Information": "a background of point charges"}
_NWCHEM_SPIN = r"Spin multiplicity: +(\d+)|open shells += +(\d+)"


def read_gaussian(source: Source) -> Atoms:
    lines = source.lines
    at, rows = source.choose(_orientations)
    if re.search(r"(?im)^\s*#.*\bmassage\b", source.text):
        raise source.error("used Massage, so its ghost atoms cannot be told from real ones. Give its input.")
    sites, periodic = [], False
    for row in rows:
        words = row.text.split()
        number = row.integer("".join(words[1:2]), "an atomic number")
        periodic |= number == -2  # a translation vector
        if number >= 0:
            ghost = not number or words[2:3] == ["1000"]
            sites.append(Site(0 if ghost else row.element(words[1]), position(row, words[-3:])))

    before = "\n".join(line.text for line in lines[:at])
    pair = r"(?im)^\s*Charge\s*=\s*(-?\d+)\s+Multiplicity\s*=\s*(\d+)\s*(?:in supermolecule|for low\s.*real.*)?$"
    stated = re.findall(pair, before)[-1:] or re.findall(pair, source.text)[:1]
    masses = [float(mass) for row in re.findall(r"AtmWgt=(.*)", source.text) for mass in re.findall(r"\d+\.\d+", row)]
    if masses and len(masses) % len(sites or [0]) == 0:
        for site, mass in zip(sites, masses[-len(sites) :], strict=False):
            site.mass = unusual_mass(site.number, mass)
    atoms = source.atoms(sites, *(map(int, stated[0]) if stated else ()))
    atoms.pbc = periodic
    _remark(source, bool(stated), "normal termination" in "".join(line.text for line in lines[at:]).lower())
    spin_squared = re.findall(r"S\*\*2>?= *(\d+\.\d+)", source.text)
    if atoms.info.get("multiplicity") == 1 and spin_squared and float(spin_squared[0]) > 0.1:
        source.warn(f"The singlet in {source.path} has broken spin symmetry. To find it, give initial moments.")
    source.note_method_unread(source.text, _GAUSSIAN_SURROUNDINGS)
    return atoms


def _orientations(source: Source) -> list[tuple[int, list[Line]]]:
    lines = source.lines
    # The input's orientation is not printed for every geometry, or for large molecules.
    tables: list[tuple[int, list[Line]]] = []
    for at, rows in _tables(lines, r"(Input|Standard|Z-Matrix) orientation:", skip=4, end=r"-{10,}"):
        twin = "standard" in lines[at].text.lower() and tables and "standard" not in lines[tables[-1][0]].text.lower()
        if not twin:
            tables.append((at, rows))
    return tables


def read_orca(source: Source) -> Atoms:
    lines = source.lines
    at, rows = source.choose(lambda _: list(_tables(lines, r"CARTESIAN COORDINATES \(A\.U\.\)", 2, r"|[*>].*")))
    sites = []
    for row in rows:  # number, label, nuclear charge, fragment, mass, x, y, z
        if len(words := row.text.split()) < 8:
            raise row.error("expected an atom's label, charge, mass and x, y, z. Restore the file.")
        absent = words[1].upper() in ("Q", "XX", "DA", "-") or ">" in row.text or not words[2].strip("0.*")
        number = 0 if absent else row.element(words[1])
        mass = unusual_mass(number, row.number(words[-4], "a mass"))
        sites.append(Site(number, position(row, words[-3:], Bohr), mass))
    before, after = ("\n".join(line.text for line in part) for part in (lines[:at], lines[at:]))
    stated = []
    for name in ("Total Charge +Charge", "Multiplicity +Mult"):  # they follow each job's first geometry
        pattern = rf"{name} +\.+ +(-?\d+)"
        stated += re.findall(pattern, after.partition("JOB NUMBER")[0])[:1] or re.findall(pattern, before)[-1:]
    atoms = source.atoms(sites, *(map(int, stated) if len(stated) == 2 else ()))
    _remark(source, len(stated) == 2, "TERMINATED NORMALLY" in after)
    source.note_method_unread(source.text, _ORCA_SURROUNDINGS)
    return atoms


def read_nwchem(source: Source) -> Atoms:
    lines = source.lines
    at, rows = source.choose(lambda _: list(_tables(lines, r"Output coordinates in .*\(scale by .*", 3, r"")))
    scale = lines[at].number("".join(lines[at].text.partition("scale by")[2].split()[:1]), "the scale")
    unit, sites = Bohr * scale, []
    for row in rows:  # number, tag, nuclear charge, x, y, z
        if len(words := row.text.split()) < 6:
            raise row.error("expected an atom's tag, charge and x, y, z. Restore the file.")
        number, charge = element_of_tag(row, words[1]), row.number(words[-4], "a charge")
        if charge and not number:
            source.leave_out("a background of point charges")
        sites.append(Site(number * bool(charge), position(row, words[-3:], unit)))
    before, after = ("\n".join(line.text for line in part) for part in (lines[:at], lines[at:]))

    def stated(pattern: str) -> tuple[str, str] | None:
        """For the DFT module and for the SCF. They follow a task's first geometry."""
        return next(iter(re.findall(pattern, after)[:1] or re.findall(pattern, before)[-1:]), None)

    for tag, mass in re.findall(r"(?m)^ +(\S+) +(\d+\.\d+)$", after.partition("Atomic Mass")[2].partition("\n\n\n")[0]):
        for row, site in zip(rows, sites, strict=True):
            site.mass = unusual_mass(site.number, float(mass)) if row.text.split()[1] == tag else site.mass
    net, spin = stated(r"Charge {11}: +(-?\d+)|charge {10}= +(-?[\d.]+)"), stated(_NWCHEM_SPIN)
    # NWChem's charge counts the point charges among the atoms too.
    points = sum(float(row.text.split()[-4]) for row, site in zip(rows, sites, strict=True) if not site.number)
    atoms = source.atoms(sites, net and float("".join(net)) - points,
                         spin and (int(spin[0]) if spin[0] else int(spin[1]) + 1))
    _remark(source, bool(net and spin), "Total times" in after)
    source.note_method_unread(source.text, _NWCHEM_SURROUNDINGS)
    return atoms


def _tables(lines: list[Line], title: str, skip: int, end: str) -> Iterator[tuple[int, list[Line]]]:
    """Each whole table, with the index of its title. `skip` lines lie between that and its rows."""
    heading, closing = re.compile(title, re.IGNORECASE), re.compile(end)
    for at, line in enumerate(lines):
        if heading.fullmatch(line.text.strip()):
            first = at + 1 + skip
            # The last line is what follows the last newline, so it closes nothing.
            if stop := next((i for i in range(first, len(lines) - 1) if closing.fullmatch(lines[i].text.strip())), 0):
                yield at, lines[first:stop]


def _remark(source: Source, charge_stated: bool, finished: bool) -> None:
    if not charge_stated:
        source.note(f"{source.path} states no charge or spin. Give any with --charge and --spin.")
    if not finished:
        source.note(f"The run in {source.path} did not end normally, so this geometry may not be its goal.")
    if re.search(r"(?i)\bfrozen\s+!|frozen atoms|Will constrain|\n [A-Z]\S* +-1( +-?\d+\.\d*){3}", source.text):
        source.warn(f"The constraints in {source.path} are not read. Hold atoms with --fix.")
