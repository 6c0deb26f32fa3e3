"""Q-Chem's input: the $molecule section."""

import math
import re

from ase import Atoms
from ase.units import Bohr

from dasksparc.inputs.formats.source import Site, Source, site_at, spread_moment, uncommented
from dasksparc.inputs.formats.zmatrix import Builder
from dasksparc.inputs.lines import Line, shown

_SURROUNDINGS = {
    r"\bsolvent_method\b": "a solvent",
    r"^\$multipole_field": "an electric field",
    r"^\$external_charges": "a background of point charges",
    r"^\$isotopes": "other isotopes",
}
Sections = dict[str, list[Line]]


def read(source: Source) -> Atoms:
    job = source.choose(_jobs)
    text = "\n".join(f"${name}\n" + "\n".join(line.text for line in lines) for name, lines in job.items())
    builder = Builder(Bohr if re.search(r"(?i)\binput_bohr[\s=]+(true|1)\b", text) else 1.0)
    head, *rows = job["molecule"]
    for row in rows:
        if "=" in row.text:
            builder.define(row)
    charge, multiplicity = _pair(head)
    fragments: list[tuple[int, list[Site]]] = []
    remaining = (row for row in rows if "=" not in row.text)
    for row in remaining:
        if row.text.startswith("--"):
            fragments.append((_pair(next(remaining, row))[1], []))
            continue
        label, *words = row.text.replace(",", " ").split() or [""]
        number, mass = (0, None) if re.fullmatch(r"(?i)@.*|(gh|x)\d*", label) else row.nuclide(label)
        where = builder.cartesian(row, words) if len(words) == 3 else builder.internal(row, words)
        builder.add(label, Site(number, where, mass))
        if fragments:
            fragments[-1][1].append(builder.sites[-1])
    for spin, sites in fragments:
        spread_moment(sites, math.copysign(abs(spin) - 1, spin))
    _constrain(source, job.get("opt", []) + job.get("scan", []), builder.sites)
    atoms = source.atoms(builder.sites, charge, multiplicity)
    source.note_method_unread(text, _SURROUNDINGS)
    return atoms


def _jobs(source: Source) -> list[Sections]:
    """Those that give a molecule."""
    jobs: list[Sections] = [{}]
    name = ""
    for line in uncommented(source.lines, r"!.*"):
        if line.text.startswith("@@@"):
            jobs.append({})
        elif line.text.startswith("$"):
            name = line.text.lower().split()[0][1:]
        elif line.text:
            jobs[-1].setdefault(name, []).append(line)
    if name == "molecule":
        raise source.cut_short("$molecule has no $end")
    jobs = [job for job in jobs if job.get("molecule")]
    given = [job for job in jobs if not job["molecule"][0].text.lower().startswith("read")]
    if len(given) < len(jobs):
        source.note(f"The jobs of {source.path} that take their molecule from elsewhere (READ) are not read.")
    return given


def _pair(line: Line) -> tuple[int, int]:
    words = line.text.replace(",", " ").split()
    if len(words) != 2:
        raise line.error(f"expected the charge and multiplicity, not {shown(line.text)}. Correct it.")
    return line.integer(words[0], "the charge"), line.integer(words[1], "the multiplicity")


def _constrain(source: Source, lines: list[Line], sites: list[Site]) -> None:
    for line in lines:
        if fixed := re.fullmatch(r"(\d+)\s+([xyz]+)", line.text.lower()):
            site_at(sites, line, fixed[1]).fixed += fixed[2]
        elif re.match(r"(?i)(stre|bend|outp|tors|lin[cp])\b", line.text):
            source.note_constraint(line)
