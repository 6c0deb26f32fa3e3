"""GROMACS's .gro and GROMOS's .g96 files, in nm and ps."""

import numpy as np
from ase import Atoms
from ase.units import fs, nm

from dasksparc.inputs.formats.names import Named, named_atoms
from dasksparc.inputs.formats.source import Source, position, uncommented
from dasksparc.inputs.lines import Line, shown

_VELOCITY = nm / (1000 * fs)


def read_gro(source: Source) -> Atoms:
    *rows, box = source.choose(_gro_frames)
    records, velocities = [], []
    for row in rows:
        points = [i for i, character in enumerate(row.text[20:]) if character == "."]
        width = points[1] - points[0] if len(points) >= 3 else 0  # the precision is free, and sets the width
        if not width or len(row.text) < 20 + 3 * width:
            raise row.error(f"expected x, y and z from column 21, not {shown(row.text)}. Restore the line's spacing.")
        fields = [row.text[start : start + width].strip() for start in range(20, len(row.text), width)]
        records.append(Named(row, row.text[10:15].strip(), row.text[5:10].strip(), position(row, fields, nm)))
        if fields[3:]:
            velocities.append(position(row, fields[3:], _VELOCITY))
    return _atoms(source, records, velocities, box)


def _gro_frames(source: Source) -> list[list[Line]]:
    lines, frames, at = source.lines, [], 0
    last = max((line.row for line in lines if line.text), default=0)
    while at < last:
        head = lines[min(at + 1, last - 1)]
        count = head.integer("".join(head.text.split()[:1]), "the number of atoms")
        if count < 1 or at + count + 3 > last:
            raise head.error(f"{count} atoms and a box are announced, but do not follow. Restore the file.")
        frames.append(lines[at + 2 : at + count + 3])
        at += count + 3
    return frames


def read_g96(source: Source) -> Atoms:
    frame = source.choose(_g96_frames)
    records = []
    for row in frame["POSITION"]:
        if len(words := row.text.split()) < 7:
            raise row.error(f"expected a residue, an atom and x, y, z, not {shown(row.text)}. Complete the line.")
        records.append(Named(row, words[2], words[1], position(row, words[-3:], nm)))
    velocities = [position(row, row.text.split()[-3:], _VELOCITY) for row in frame.get("VELOCITY", [])]
    return _atoms(source, records, velocities, next(iter(frame.get("BOX", [])), None))


def _g96_frames(source: Source) -> list[dict[str, list[Line]]]:
    frames: list[dict[str, list[Line]]] = [{}]
    name = ""
    for line in uncommented(source.lines, r"^#.*"):
        if line.text.upper() == "END":
            name = ""
        elif line.text and name:
            frames[-1].setdefault(name, []).append(line)
        elif line.text and (name := line.text.upper()) == "POSITION":
            frames.append({})
    if name:
        raise source.cut_short(f"{name} has no END")
    return [frame for frame in frames if "POSITION" in frame]


def _atoms(source: Source, records: list[Named], velocities: list[np.ndarray], box: Line | None) -> Atoms:
    atoms = named_atoms(source, records)
    if velocities and len(velocities) != len(records):
        raise source.error("gives velocities to only some atoms. Give them to all, or restore the file.")
    if velocities:
        by_place = {tuple(record.position): velocity for record, velocity in zip(records, velocities, strict=True)}
        atoms.set_velocities([by_place[tuple(place)] for place in atoms.positions])  # without the virtual sites
    edges = [box.number(word, "the box") for word in box.text.split()] if box else []
    atoms.pbc = any(edges)
    source.note(f"{source.path} cannot state a charge or spin. Give any with --charge and --spin.")
    return atoms
