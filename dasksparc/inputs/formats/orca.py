"""ORCA's input: coordinates between stars, in a %coords block, or in another file."""

import re
from itertools import groupby

from ase import Atoms
from ase.units import Bohr

from dasksparc.inputs.formats import pdb
from dasksparc.inputs.formats.source import Site, Source, site_at, sites_in, uncommented
from dasksparc.inputs.formats.zmatrix import Builder
from dasksparc.inputs.job import HOLD
from dasksparc.inputs.lines import Line, shown

_SURROUNDINGS = {
    r"\b(c-?pcmc?|smd|cosmo|alpb)\b": "a solvent",
    r"\befield\b": "an electric field",
    r"%\s*pointcharges\b": "a background of point charges",
    r"\b(flipspin|brokensym|finalms)\b": "a flip of spins to a broken-symmetry state",
    r"%\s*qmmm\b": "QM/MM layers",
}
_OPTION = r"\s([MmZz])(?:\s*=\s*|\s+)([\d.]+)"  # an atom's mass or nuclear charge
_START = re.compile(r"\*\s*(xyz|int|gzmt|pdb)(?:ernal)?(file)?\b(.*)|%\s*coords\b.*", re.IGNORECASE)


def read(source: Source) -> Atoms:
    job = source.choose(_jobs)
    text = "\n".join(line.text for line in job).lower()
    at, start = next((i, match) for i, line in enumerate(job) if (match := _START.fullmatch(line.text)))
    builder = Builder(Bohr if re.search(r"^\W*!.*\bbohrs\b|\bunits\s+bohrs?\b", text, re.MULTILINE) else 1.0)
    _define_parameters(source, job[at], text, builder)

    head, body = job[at], job[at + 1 :]
    if start[1]:
        kind, words = start[1].lower(), start[3].rstrip("* ").split(maxsplit=2)
        if len(words) < 2 + bool(start[2]):
            raise head.error(f"expected the charge and multiplicity{' and a file' * bool(start[2])} after "
                             f"{shown(head.text)}. Add what is missing.")
    else:
        block = re.split(r"%\s*coords", text)[1].partition("%")[0]
        keys = dict(re.findall(r"\b(ctyp|charge|mult)\s*=?\s*([-+\w]+)", block))
        kind, words = keys.get("ctyp", "xyz"), [keys.get("charge", "0"), keys.get("mult", "1")]
        body = body[next((i + 1 for i, line in enumerate(body) if line.text.lower() == "coords"), len(body)) :]
    charge, multiplicity = head.integer(words[0], "the charge"), head.integer(words[1], "the multiplicity")

    if start[2] and kind in ("xyz", "pdb"):
        builder.sites = _sites_from(source.companion(head, words[2]), kind)
    elif start[2]:
        other = source.companion(head, words[2])
        _add_atoms(source, builder, kind, [line for line in uncommented(other.lines, r"#.*") if line.text])
    else:
        _add_atoms(source, builder, kind, rows := _until_end(source, body))
    if ghosts := re.findall(r"\bghostfrags?\s*\{([^}]*)\}", text):
        _make_ghosts(head, " ".join(ghosts), [] if start[2] else rows, builder.sites)
    _constrain(source, job, text, builder.sites)
    atoms = source.atoms(builder.sites, charge, multiplicity)
    source.note_method_unread(text, _SURROUNDINGS)
    return atoms


def _jobs(source: Source) -> list[list[Line]]:
    lines = [line for line in uncommented(source.lines, r"#[^#]*#?") if line.text]
    jobs = [list(job) for gap, job in groupby(lines, lambda line: line.text.lower() == "$new_job") if not gap]
    return [job for job in jobs if any(_START.fullmatch(line.text) for line in job)]


def _sites_from(other: Source, kind: str) -> list[Site]:
    atoms = pdb.read(other) if kind == "pdb" else other.frame_of_xyz()
    masses = atoms.get_masses() if atoms.has("masses") else [None] * len(atoms)
    return [Site(*row) for row in zip(atoms.numbers, atoms.positions, masses, strict=True)]


def _until_end(source: Source, body: list[Line]) -> list[Line]:
    """The atoms' lines, without the basis sets that they may carry over several lines."""
    rows: list[Line] = []
    in_basis = False
    for line in body:
        text = f"newgto {line.text}" if in_basis else line.text
        text = re.sub(r"(?i)\b(?:new|add)\w*(?:gto|ecp)\b.*?\bend\b|\bdelecp\b", "", text)
        text, *basis = re.split(r"(?i)\b(?:new|add)\w*(?:gto|ecp)\b", text)
        in_basis, text = bool(basis), text.strip()
        if text.lower() == "end" or text.startswith("*"):
            return rows
        if text:
            rows.append(line._replace(text=text.rstrip("*")))
        if text.endswith("*"):
            return rows
    raise source.cut_short("its coordinates have no closing * or end")


def _define_parameters(source: Source, line: Line, text: str, builder: Builder) -> None:
    for block in re.findall(r"(?:%\s*paras|\bpardef)\b(.*?)\bend\b", text, re.DOTALL):
        for name, values in re.findall(r"([a-z]\w*)\s*[=\[]\s*\[?([^;\]\n]*)", block):
            if builder.define(line._replace(text=f"{name} {values}")):
                source.warn(f"{source.path} scans {name}; only its first value is used.")


def _add_atoms(source: Source, builder: Builder, kind: str, rows: list[Line]) -> None:
    for row in rows:
        options = {key.upper(): value for key, value in re.findall(_OPTION, row.text)}
        text = re.sub(rf"{_OPTION}|\(\s*\d+\s*\)|[{{}}]", " ", row.text)
        label, *words = re.sub(r"\s+(?=[:>$])", "", text).replace(",", " ").replace(":", ": ").split() or [""]
        if label.upper() == "Q" or ">" in label:
            source.leave_out("a background of point charges")
            builder.add(label, Site(0, builder.cartesian(row, words[1:])))
            continue
        absent = label.endswith(":") or label.upper() in ("DA", "X", "XX")
        number, mass = (0, None) if absent else row.nuclide(label)
        if "Z" in options and row.number(options["Z"], "Z") != number:
            raise row.error("Z changes a nuclear charge, which dasksparc cannot do. Remove it.")
        held = "".join(axis for axis, word in zip("xyz", words, strict=False) if word.endswith("$"))
        if kind != "xyz" and "$" in text:
            source.note_constraint(row)
        words = [word.rstrip("$") for word in words]
        if kind.startswith("int"):  # three atoms, and then three values
            words = [word for pair in zip(words[:3], words[3:6], strict=False) for word in pair]
            words = words[: 2 * len(builder.sites)]
        where = builder.cartesian(row, words) if kind.startswith(("xyz", "cart")) else builder.internal(row, words)
        mass = row.number(options["M"], "M") if "M" in options else mass
        builder.add(label, Site(number, where, mass, fixed=held * (kind == "xyz")))


def _make_ghosts(head: Line, listed: str, rows: list[Line], sites: list[Site]) -> None:
    fragments = [re.search(r"\(\s*(\d+)\s*\)", row.text) for row in rows]
    spans = [range(int(low), int(high or low) + 1) for low, high in re.findall(r"(\d+)(?:\s*:\s*(\d+))?", listed)]
    ghosts = [site for site, fragment in zip(sites, fragments, strict=False)
              if fragment and any(int(fragment[1]) in span for span in spans)]
    if not ghosts:
        raise head.error("GhostFrags makes ghost atoms, but none is marked with its fragment, as in H(2). Remove them.")
    for site in ghosts:
        site.number = 0


def _constrain(source: Source, job: list[Line], text: str, sites: list[Site]) -> None:
    for line in job:
        for kind, listed in re.findall(r"\{\s*([a-z])\s+([^}]*?)\s+c\s*\}", line.text.lower()):
            if kind in "cxyz" and re.fullmatch(r"\*|\d+(\s*:\s*\d+)?", listed):
                for site in sites if listed == "*" else sites_in(sites, line, listed, first=0):
                    site.fixed += "xyz" if kind == "c" else kind
            elif kind in "bad" and re.fullmatch(rf"(\d+\s+){{{'bad'.index(kind) + 2}}}(-?[\d.]+\s*)?", f"{listed} "):
                words, count = listed.split(), "bad".index(kind) + 2
                source.hold(line, [site_at(sites, line, word, 0) for word in words[:count]], sites, *words[count:])
            else:
                source.note_constraint(line)
        if re.search(r"(?i)\bscan\b|\b(constrain|fix|rigid|connect)frag", line.text) and line.text[0] != "!":
            source.note_constraint(line)
    if re.search(r"\binvertconstraints\s+true", text):
        if source.stated.pop(HOLD, None):
            source.warn(f"{source.path} inverts constraints on bonds or angles, which is not honoured: they are free.")
        for site in sites:
            site.fixed = "".join(axis for axis in "xyz" if axis not in site.fixed)
    for pattern, hydrogen in ((r"\boptimizehydrogens\s+true|!.*\bopth\b", False), (r"\bfreezehydrogens\s+true", True)):
        if re.search(pattern, text):
            for site in sites:
                site.fixed += "xyz" * ((site.number == 1) == hydrogen)
