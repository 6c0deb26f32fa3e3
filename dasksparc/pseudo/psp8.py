"""ABINIT's format 8, which ONCVPSP writes: six header lines, then tables on one uniform mesh from r = 0.

Energies are in Ha. The file stores r β for each projector, and 4π times each density.
"""

import numpy as np
from ase.data import chemical_symbols

from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.pseudo.tables import assemble, damaged, truncated, unsupported
from dasksparc.text import number

# ABINIT's own codes are positive, and libxc's negative. Code 1, Teter's, is a fit to Perdew and Wang's.
_FUNCTIONALS = {
    1: "lda", 7: "lda", -20: "lda", -1012: "lda", -12001: "lda", -1013: "lda",
    2: "lda_pz", -1009: "lda_pz", -9001: "lda_pz",
    11: "pbe", -101130: "pbe", -130101: "pbe",
    14: "revPBE", 15: "RPBE", -116133: "PBEsol", -106131: "BLYP", -109134: "PW91",
}  # fmt: skip
_OTHER_FORMATS = {
    1: "Teter's semilocal", 2: "GTH", 3: "HGH", 4: "Teter's semilocal", 5: "Phoney", 6: "FHI", 7: "PAW", 9: "PSML",
    10: "HGH", 17: "PAW",
}  # fmt: skip


class _Lines:
    """The lines that hold data, handed out in order."""

    def __init__(self, text: str, name: str) -> None:
        self._name = name
        self._all = text.split("\n")
        self._data = [i for i, line in enumerate(self._all) if line.lstrip()[:1] not in ("", "#", "!")]
        # The title is free text: it may be missing, or look like a comment.
        self._next = 0 if self._data and _opens_header(self._all[self._data[0]]) else 1

    def numbers(self, count: int, what: str) -> list[float]:
        (index,) = self._take(1, what)
        return self._row(index, count, what)

    def integers(self, count: int, what: str) -> list[int]:
        values = self.numbers(count, what)
        if not all(value.is_integer() for value in values):
            raise damaged(self._name, f"line {self._data[self._next - 1] + 1} should hold whole numbers for {what}")
        return [int(value) for value in values]

    def table(self, rows: int, columns: int, what: str) -> np.ndarray:
        """The radii and `columns` functions, (1 + columns, rows)."""
        indices = self._take(rows, what)
        lines = [self._all[index] for index in indices]
        if indices[-1] == len(self._all) - 1 and _shape(lines[-1]) < _shape(lines[-2]):
            raise truncated(self._name, what)  # half a number would still read as a number
        try:
            table = np.loadtxt([line.replace("D", "E") for line in lines], usecols=range(columns + 2), ndmin=2)
            if not np.isfinite(table).all():
                raise ValueError
        except ValueError:  # the slow way knows rarer spellings, and can name the line
            table = np.array([self._row(index, columns + 2, what) for index in indices])
        wrong = np.flatnonzero(table[:, 0] != np.arange(1, rows + 1))
        if len(wrong):
            raise damaged(self._name, f"line {indices[wrong[0]] + 1} should be row {wrong[0] + 1} of {what}")
        return table.T[1:]

    def rest(self) -> str:
        return "\n".join(self._all[self._data[self._next - 1] + 1 :])

    def _take(self, count: int, what: str) -> list[int]:
        indices = self._data[self._next : self._next + count]
        if len(indices) < count:
            raise truncated(self._name, what)
        self._next += count
        return indices

    def _row(self, index: int, count: int, what: str) -> list[float]:
        words = self._all[index].split()
        try:
            if len(words) < count:
                raise ValueError(f"it has {len(words)} of {count} numbers")
            return [number(word.rstrip(",")) for word in words[:count]]
        except ValueError as error:
            if index == len(self._all) - 1:
                raise truncated(self._name, what) from None
            raise damaged(self._name, f"line {index + 1} should hold {what}, but {error}") from None


def _shape(line: str) -> tuple[int, int]:
    words = line.split()
    return len(words), len(words[-1].lstrip("+-"))


def _opens_header(line: str) -> bool:
    try:
        return len([number(word.rstrip(",")) for word in line.split()[:2]]) == 2
    except ValueError:
        return False


def abinit_header(text: str) -> tuple[str, int] | None:
    """The element and the format's code, if this begins like any of ABINIT's text formats."""
    lines = _Lines(text[:16384], "")
    try:
        charge, _ = lines.numbers(2, "")
        code, _ = lines.integers(2, "")
    except ValueError:
        return None
    known = code == 8 or code in _OTHER_FORMATS
    return (chemical_symbols[round(charge)], code) if known and 0.5 < charge <= 118 else None


def parse_psp8(text: str, name: str, source: bytes) -> Pseudopotential:
    header = abinit_header(text)
    if header is None:
        raise damaged(name, "its second and third lines are not a psp8 header")
    element, code = header
    if code != 8:
        raise unsupported(name, f"in ABINIT's {_OTHER_FORMATS[code]} format (pspcod {code})")
    lines = _Lines(text, name)
    _, valence = lines.numbers(2, "zatom and zion")
    _, functional, lmax, lloc, points = lines.integers(5, "pspcod, pspxc, lmax, lloc and mmax")
    if lmax > 3:
        raise unsupported(name, f"a potential with projectors beyond f (lmax {lmax})")
    if lmax < 0 or lloc < 0 or points < 10:
        raise damaged(name, f"lmax {lmax}, lloc {lloc} and mmax {points} make no sense")
    _, core_fraction = lines.numbers(2, "rchrg and fchrg")
    counts = lines.integers(lmax + 1, "nproj")
    (extension,) = lines.integers(1, "extension_switch")
    if extension in (2, 3):
        raise unsupported(name, "a spin-orbit (fully relativistic) potential")
    if extension not in (0, 1) or min(counts) < 0 or (lloc <= lmax and counts[lloc]):
        raise damaged(name, f"nproj {counts}, lloc {lloc} and extension_switch {extension} do not fit together")

    meshes, projectors = [], []
    # The local potential stands in its own channel's place, or after the last channel.
    for l in sorted({lloc, *(l for l, count in enumerate(counts) if count)}):
        what = "the local potential" if l == lloc else f"the l = {l} projectors"
        label, *energies = lines.numbers(1 if l == lloc else 1 + counts[l], f"the heading of {what}")
        if label != l:
            raise damaged(name, f"the heading of {what} says l = {label:g}")
        radii, *tables = lines.table(points, max(len(energies), 1), what)
        meshes.append(radii)
        if l == lloc:
            local = tables[0]
        else:
            projectors += [(l, energy, table) for energy, table in zip(energies, tables, strict=True)]
    core_density = None
    if core_fraction > 0:
        radii, core_density = lines.table(points, 1, "the core density")
        core_density = core_density / (4 * np.pi)
        meshes.append(radii)
    if extension == 1:
        lines.table(points, 1, "the valence density")  # unused, but its absence shows a damaged file

    step = round(float(meshes[0][-1]) / (points - 1), 12)
    if not 1e-5 < step < 0.2 or np.abs(np.array(meshes) - step * np.arange(points)).max() > 0.01 * step:
        raise damaged(name, "its tables are not on one fine, uniform mesh from r = 0")
    return assemble(
        element=element,
        valence=valence,
        step=step,
        local=local,
        projectors=projectors,
        core_density=core_density,
        xc=_FUNCTIONALS.get(functional, f"ABINIT's functional {functional}"),
        comments=lines.rest(),
        name=name,
        source=source,
    )
