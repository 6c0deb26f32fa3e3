"""Turbomole's data groups, as Turbomole and xtb write them in `coord` and `control`."""

import re
from contextlib import suppress

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell
from ase.units import Bohr

from dasksparc.errors import InputError
from dasksparc.inputs.formats.source import Site, Source, position, sites_in, uncommented
from dasksparc.inputs.lines import Line, shown

_SURROUNDINGS = {
    "cosmo": "a solvent",
    "point_charges": "a background of point charges",
    "electrostatic": "an electric field",
    "isosub": "other isotopes",
}
Groups = dict[str, list[Line]]  # each with its heading first


def read(source: Source) -> Atoms:
    groups = _groups(source)
    if groups.get("coord") and (file := re.search(r"file\s*=\s*(\S+)", groups["coord"][0].text)):
        groups |= _groups(source.companion(groups["coord"][0], file[1]))
    if "coord" not in groups:
        raise source.error("has no $coord group. Give Turbomole's coord file.")
    head, *rows = groups["coord"]
    periodic = _value(groups, "periodic") if "periodic" in groups else "lattice" in groups or "cell" in groups
    sites = [_site(row) for row in rows]
    axes = _cell(groups, periodic) if "frac" in head.text.lower() else _unit(head) * np.eye(3)
    for site in sites:
        site.position = site.position @ axes
    _constrain(source, groups, sites)
    _change_nuclei(groups.get("atoms") or _atoms_in_control(source), sites)

    eht = " ".join(line.text for line in groups.get("eht", [])).lower()
    stated = {key: groups["eht"][0].number(value, key)
              for key, value in re.findall(r"(charge|unpaired)\s*=\s*(\S*)", eht)}
    stated |= {key: _value(groups, name) for name, key in (("chrg", "chrg"), ("spin", "uhf")) if name in groups}
    atoms = source.atoms(sites)
    atoms.info.update({key: value for key, value in stated.items() if value})  # xtb writes zeros even for radicals
    atoms.pbc = bool(periodic)
    if not stated and (control := source.path.with_name("control")).is_file():
        source.note(f"The occupations in {control} are not read. Give any charge or spin with --charge and --spin.")
    elif not stated and not source.text.lstrip().startswith(("$", "#")):  # xtb's output
        source.note(f"Only the $coord of {source.path} are read. Give any charge or spin with --charge and --spin.")
    for name, what in _SURROUNDINGS.items():
        if name in groups:
            source.leave_out(what)
    if any(re.search(r"\bmass\s*=", line.text) for line in groups.get("atoms", [])):
        source.warn(f"The masses in {source.path} are not read.")
    return atoms


def _groups(source: Source) -> Groups:
    groups: Groups = {}
    group: list[Line] = []
    for line in uncommented(source.lines, r"#.*"):
        if heading := re.match(r"\$([\w-]*)", line.text.lower()):
            if heading[1] == "coord" and "coord" in groups:
                raise line.error("$coord is given twice. Keep one.")
            group = groups[heading[1]] = []
        if line.text:
            group.append(line)
    if "end" not in groups:
        raise source.cut_short("it has no $end line")
    return groups


def _atoms_in_control(source: Source) -> list[Line]:
    """The $atoms of the control file whose coordinates these are."""
    with suppress(InputError):
        groups = _groups(source.companion(source.lines[0], "control"))
        if re.search(rf"file\s*=\s*{re.escape(source.path.name)}\b", "".join(x.text for x in groups.get("coord", []))):
            return groups.get("atoms", [])
    return []


def _change_nuclei(atoms: list[Line], sites: list[Site]) -> None:
    """Each list of atoms is followed by its attributes. A charge of 0 makes them ghosts."""
    chosen: list[Site] = []
    for line in atoms[1:]:
        if listed := re.match(r"(?i)[a-z]{1,2}\s+(\d[\d,\s-]*)", line.text):
            chosen = sites_in(sites, line, listed[1])
        for word in re.findall(r"(?i)\bcharge\s*=\s*([^\s\\]+)", line.text):
            charge = line.number(word, "charge")
            if not chosen or any(charge not in (0, site.number) for site in chosen):
                raise line.error("this changes a nuclear charge, which dasksparc cannot do. Remove it.")
            for site in chosen:
                site.number = int(charge)


def _unit(head: Line) -> float:
    return 1.0 if re.search(r"(?i)\bang", head.text) else Bohr


def _numbers(group: list[Line]) -> list[float]:
    return [line.number(word, group[0].text.split()[0]) for line in group[1:] for word in line.text.split()]


def _value(groups: Groups, name: str) -> float:
    head = groups[name][0]
    words = " ".join(line.text for line in groups[name]).replace("=", " ").split()
    return head.number("".join(words[1:2]), words[0])


def _site(row: Line) -> Site:
    words = row.text.split()
    if len(words) < 4:
        raise row.error(f"expected x, y, z and an element, not {shown(row.text)}. Complete the line.")
    number, mass = (0, None) if words[3].lower() == "q" else row.nuclide(words[3])
    flag = re.fullmatch(r"f([xyz]*)", "".join(words[4:]).lower())
    return Site(number, position(row, words), mass, fixed=(flag[1] or "xyz") if flag else "")


def _cell(groups: Groups, periodic: float) -> np.ndarray:
    """What fractional coordinates multiply. Along an axis that is not periodic they are in Bohr."""
    group, axes = groups.get("lattice") or groups.get("cell"), Bohr * np.eye(3)
    values, n = _numbers(group) if group else [], int(periodic)
    if not group or n not in (1, 2, 3) or len(values) != (n * n if "lattice" in groups else n * (n + 1) // 2):
        raise groups["coord"][0].error("fractional coordinates need $periodic, and a whole $lattice or $cell. Add it.")
    if "lattice" in groups:
        axes[:n, :n] = _unit(group[0]) * np.reshape(values, (n, n))
    else:
        lengths, angles = [*values[:n], 1, 1][:3], [90, 90, 90, *values[n:]][-3:]
        axes[:n, :n] = _unit(group[0]) * cellpar_to_cell(lengths + angles)[:n, :n]
    return axes


def _constrain(source: Source, groups: Groups, sites: list[Site]) -> None:
    for line in groups.get("fix", [])[1:]:
        if line.text.lower().startswith("atoms"):
            for site in sites_in(sites, line, line.text):
                site.fixed = "xyz"
        else:
            source.note_constraint(line)
    frozen = [line for name in ("intdef", "redundant") for line in groups.get(name, [])
              if re.match(r"\d+\s+f\b", line.text)]
    for line in frozen + groups.get("constrain", [])[1:]:
        source.note_constraint(line)
