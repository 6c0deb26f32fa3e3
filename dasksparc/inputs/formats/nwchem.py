"""NWChem's input: directives and blocks, which take effect at each `task`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from ase import Atoms
from ase.data import atomic_names, atomic_numbers
from ase.units import Bohr

from dasksparc.inputs.formats.point_groups import completed
from dasksparc.inputs.formats.source import Site, Source, sites_in, uncommented
from dasksparc.inputs.formats.zmatrix import Builder
from dasksparc.inputs.lines import Line, is_ghost, is_number, shown

_SURROUNDINGS = {r"^cosmo\b": "a solvent", r"^bq(?!\S*\s+[-+.\d])": "a background of point charges"}
_UNITS = {"an": 1.0, "au": Bohr, "a.": Bohr, "at": Bohr, "bo": Bohr, "nm": 10.0, "na": 10.0, "pm": 0.01, "pi": 0.01}
_OPTIONS = re.compile(r"units?|(no)?(autoz|autosym|center|print)|adjust|nuc\w*|xyz|bqbq|[\d.]+(?:[de][-+]?\d+)?")
_MULTIPLICITIES = ["singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet"]
# The block whose spin each theory uses.
_SPIN_BLOCKS = {"dft": "dft", "scf": "scf", "mp2": "scf", "ccsd": "scf", "pspw": "nwpw"}
_Frame = tuple[list[Line], float | None, int | None, tuple[Line, ...]]  # geometry, charge, multiplicity, constraints


@dataclass
class _State:
    """What the directives so far have set."""

    geometries: dict[str, list[Line]] = field(default_factory=dict)
    chosen: str = "geometry"
    charge: float | None = None
    multiplicities: dict[str, int] = field(default_factory=dict)  # by block
    active: tuple[Line, ...] = ()
    constraints: dict[str, tuple[Line, ...]] = field(default_factory=dict)  # by name
    chosen_constraints: str = "default"

    def frame(self, theory: str) -> _Frame:
        known = self.multiplicities
        either = known.get("scf", known.get("dft", known.get("nwpw")))
        multiplicity = next((known.get(block) for name, block in _SPIN_BLOCKS.items() if name in theory), either)
        held = self.active + self.constraints.get(self.chosen_constraints, ())
        return self.geometries.get(self.chosen, []), self.charge, multiplicity, held


def read(source: Source) -> Atoms:
    geometry, charge, multiplicity, held = source.choose(_frames)
    sites = _sites(source, geometry)
    for line in held:
        if line.text.lower().startswith("set"):
            active = {id(site) for site in sites_in(sites, line, line.text)}
            chosen = [site for site in sites if id(site) not in active]
        elif not (chosen := sites_in(sites, line, line.text) if "atom" in line.text.lower() else []):
            source.note_constraint(line)
        for site in chosen:
            site.fixed = "xyz"
    atoms = source.atoms(sites, charge, multiplicity)
    source.note_method_unread("\n".join(line.text for line in _statements(source)), _SURROUNDINGS)
    return atoms


def _frames(source: Source) -> list[_Frame]:
    frames, state, block = [], _State(), ""
    remaining = _statements(source)
    for line in remaining:
        key, *words = line.text.lower().split()
        if key == "geometry":
            name = next((word for word in words[:1] if not _OPTIONS.fullmatch(word) and not _is_unit(word)), key)
            state.geometries[name.strip('"')] = [line, *_block(source, remaining)]
        elif key == "task":
            frames.append(state.frame("".join(words[:1])))
        elif key == "constraints":
            rows = _block(source, remaining)
            state.constraints["".join(words[:1]).strip('"') or "default"] = tuple(
                row for row in rows if row.text.lower().startswith(("fix", "spring")))
        elif key in ("scf", "dft", "nwpw", "mcscf", "tddft"):
            block = key
        elif key == "charge" and len(words) == 1:
            state.charge = line.number(words[0], "the charge")
        elif key in ("mult", "multiplicity", "nopen") and words:
            count = abs(line.integer(words[0], key)) + (key == "nopen")
            state.multiplicities["scf" if block == "mcscf" else block] = count
        elif key in _MULTIPLICITIES and block in ("scf", "mcscf"):
            state.multiplicities["scf"] = _MULTIPLICITIES.index(key) + 1
        elif key == "set" and words[:1] == ["geometry"] and words[1:]:
            state.chosen = words[-1].strip('"')
        elif key in ("set", "unset") and words[:1] == ["geometry:actlist"]:
            state.active = (line,) if key == "set" else ()
        elif key in ("set", "unset") and words[:1] == ["constraints"]:
            state.chosen_constraints = words[-1].strip('"') if key == "set" else "default"
    frames = [frame for i, frame in enumerate(frames) if frame[0] and frame not in frames[i + 1 : i + 2]]
    return frames or [frame for frame in [state.frame("")] if frame[0]]


def _is_unit(word: str) -> bool:
    return bool(re.fullmatch(r"an|ang\w*|a\.?u\.?|atomic|bohrs?|[np]m|(nano|pico)met\w+", word))


def _statements(source: Source) -> Iterator[Line]:
    carried = ""
    for line in uncommented(source.lines, r"#.*"):
        text, carried = f"{carried} {line.text}", ""
        if text.endswith("\\"):
            carried = text[:-1]
        else:
            parts = re.findall(r'(?:"[^"]*"|[^;])+', text)
            yield from (line._replace(text=part.strip()) for part in parts if part.strip())


def _block(source: Source, statements: Iterator[Line]) -> list[Line]:
    """Up to the block's own `end`, with those of the blocks inside it."""
    rows: list[Line] = []
    depth = 1
    for line in statements:
        key = line.text.lower().split()[0]
        depth += (key in ("zmatrix", "zmat", "zmt", "zcoord", "system")) - (key in ("end", "zend"))
        if not depth:
            return rows
        rows.append(line)
    raise source.cut_short("a geometry or another block has no end")


def _sites(source: Source, geometry: list[Line]) -> list[Site]:
    head, *rows = geometry
    unit = next((_UNITS[word[:2]] for word in head.text.lower().split()[1:] if _is_unit(word)), 1.0)
    if "adjust" in head.text.lower().split():
        raise head.error("this geometry adjusts the result of an earlier task. Give the output, or choose a --frame.")
    builder, part, symmetry, atoms = Builder(unit), "", None, []
    for row in rows:
        key, *words = row.text.lower().split()
        if key in ("zmatrix", "zmat", "zmt", "zcoord", "variables", "constants", "end", "zend"):
            part = key
        elif key == "system":
            raise row.error("the structure is periodic, and dasksparc treats only isolated molecules and clusters. "
                            "Give Cartesian coordinates, and no system block.")
        elif key == "symmetry":
            symmetry = row
        elif key == "load" and words:
            builder.sites += _loaded(source, row, unit)
        elif part == "zcoord":
            if "constant" in words:
                source.note_constraint(row)
        elif part in ("variables", "constants"):
            builder.define(row)
            if part == "constants":
                source.note_constraint(row)
        else:
            atoms.append((row, part.startswith("zm")))
    for row, internal in atoms:
        _add_atom(source, builder, row, internal)
    return completed(builder.sites, symmetry) if symmetry else builder.sites


def _loaded(source: Source, row: Line, unit: float) -> list[Site]:
    """Frames count from 1, and the numbers are in the geometry's unit."""
    match = re.fullmatch(r'(?i)load(?:\s+format\s+xyz|\s+frame\s+([1-9]\d{0,8}))*\s+("[^"]*"|\S+)', row.text)
    if not match or match[2].strip('"').lower().endswith(".pdb"):
        raise row.error("of `load`, only an XYZ file and its frame are understood, and not select or other formats. "
                        "Give that structure's own file, or NWChem's output.")
    loaded = source.companion(row, match[2]).frame_of_xyz(int(match[1] or 1) - 1)
    return list(map(Site, loaded.numbers, unit * loaded.positions))


def _add_atom(source: Source, builder: Builder, row: Line, internal: bool) -> None:
    pairs = r"(?i)\s(mass|charge|nuc\w*)\s+(\S+)"
    options = {key.lower(): value for key, value in re.findall(pairs, row.text)}
    tag, *words = re.sub(pairs, "", row.text).replace(",", " ").split() or [""]
    site = Site(0, builder.internal(row, words) if internal and len(words) != 3 else builder.cartesian(row, words))
    charge = row.number(options["charge"], "charge") if "charge" in options else None
    site.number = 0 if charge == 0 else element_of_tag(row, tag)
    if charge not in (None, site.number):
        if site.number:
            raise row.error("this changes a nuclear charge, which dasksparc cannot do. Remove it.")
        source.leave_out("a background of point charges")
    if "mass" in options:
        site.mass = row.number(options["mass"], "the mass")
    elif re.fullmatch(r"(?i)[dt]\d*", tag):
        site.mass = row.nuclide(tag)[1]
    if not internal and len(words) >= 6:
        source.note(f"The velocities in {source.path} are not read.")
    builder.add(tag, site)


def element_of_tag(row: Line, tag: str) -> int:
    """A tag begins with an element's name or symbol, and may go on with anything. 0 if it has no nucleus."""
    if re.match(r"bq|x(?!e)", tag := tag.lower()) or is_ghost(tag):
        return 0
    if is_number(tag) or re.fullmatch(r"[dt]\d*", tag):
        return row.nuclide(tag)[0]
    named = (z for z, name in enumerate(atomic_names) if name and tag.startswith(name.lower()[:5]))
    if number := next(named, 0) or atomic_numbers.get(tag[:2].capitalize()) or atomic_numbers.get(tag[:1].upper()):
        return number
    raise row.error(f"the tag {shown(tag)} does not begin with an element. Correct it.")
