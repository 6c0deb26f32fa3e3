"""The cell, boundaries and grid of a SPARC input."""

import math

import numpy as np

from dasksparc.errors import InputError
from dasksparc.inputs.entries import Entry
from dasksparc.inputs.inpt import Inpt

_REMEDY = "For a molecule or cluster write BC: D D D, or drop the cell with --isolate."


def read_domain(inpt: Inpt, isolate: bool) -> np.ndarray:
    """Set the box and the grid, and return the cell's edges as rows, in Bohr."""
    periodic = _is_periodic(inpt, isolate)
    size = inpt.require("CELL", "LATVEC_SCALE")
    vectors = inpt.get("LATVEC")
    directions = np.reshape(vectors.numbers(9), (3, 3)) if vectors else np.eye(3)
    if vectors and not (abs(directions).max() < 1e30 and abs(np.linalg.det(directions)) > 1e-30):
        raise vectors.error("the vectors of LATVEC enclose no usable volume. Give three independent ones.")
    lengths = np.linalg.norm(directions, axis=1)
    directions = directions / lengths[:, None]
    edges = np.array(size.positives(3)) * (lengths if size.key == "LATVEC_SCALE" else 1)
    grid = inpt.require("FD_GRID", "MESH_SPACING", "ECUT")
    intervals = _intervals(grid, edges, inpt.settings.get("order", 12))
    if (factor := inpt.get("REFERENCE_CUTOFF_FAC")) and factor.integer() > 0:  # it overrides REFERENCE_CUTOFF
        inpt.set(factor, reference_radius=factor.integer() * float(max(edges / intervals)))

    if periodic:
        inpt.set(grid, spacing=float(min(edges / intervals)))
        inpt.notes.append(f"The periodic cell of {inpt.path} was dropped; its atoms are taken as they stand.")
        return edges[:, None] * directions
    if vectors:
        _check_along_axes(vectors, directions)
    for key, gamma in (("KPOINT_GRID", 1), ("KPOINT_SHIFT", 0)):
        if (entry := inpt.get(key)) and entry.numbers(3) != [gamma] * 3:
            raise entry.refusal("k-points", "An isolated system needs none: remove the line.")
    inpt.set(size, cell=tuple(edges.tolist()))
    inpt.set(grid, intervals=intervals)
    return np.diag(edges)


def _is_periodic(inpt: Inpt, isolate: bool) -> bool:
    new, old = inpt.get("BC"), inpt.get("BOUNDARY_CONDITION")
    answers = []
    if new:
        letters = "".join(word for row in new.rows for word in row.text.upper().split())
        if len(letters) != 3 or set(letters) - set("DPCH"):
            raise new.error(f"{new} is not three of D (isolated) and P (periodic). Write BC: D D D.")
        if set(letters) & set("CH"):
            raise new.refusal("cyclic or helical symmetry (Cyclix)", "Give the whole structure, with BC: D D D.")
        answers.append((new, "P" in letters))
    if old:
        answers.append((old, old.choice({"1": False, "2": True, "3": True, "4": True})))
    if not answers and not isolate:
        raise InputError(f"{inpt.path} has no BC, so SPARC takes it as periodic, which dasksparc lacks. {_REMEDY}")
    for entry, periodic in answers:
        if periodic and not isolate:
            raise entry.refusal("a periodic cell", _REMEDY)
    return not answers or any(periodic for _, periodic in answers)


def _check_along_axes(entry: Entry, directions: np.ndarray) -> None:
    if abs(directions - np.eye(3)).max() < 1e-8:
        return
    rotated = abs(directions @ directions.T - np.eye(3)).max() < 1e-4
    raise entry.error(
        f"LATVEC gives a {'rotated or mirrored' if rotated else 'non-orthogonal'} cell, which dasksparc lacks. "
        "Give a box with edges along +x, +y and +z, and the coordinates in that frame."
    )


def _intervals(entry: Entry, edges: np.ndarray, order: int) -> tuple[int, ...]:
    if entry.key == "FD_GRID":
        entry.positives(3)
        return tuple(entry.integers(3))
    spacing = entry.positive()
    if entry.key == "ECUT":
        spacing = resolved_phase(order) / math.sqrt(2 * spacing)
    # No allowance for round-off: SPARC makes 19 intervals of 5.4 / 0.3, and the energies must be comparable.
    return tuple(math.ceil(edge / spacing) for edge in edges)


def resolved_phase(order: int) -> float:
    """The phase per interval, kh, at which the stencil's second derivative of a plane wave is off by 0.1/h².

    Rounded up to a thousandth of π and taken as the cutoff's wavenumber, it gives SPARC's grids for an ECUT.
    """
    phase = np.linspace(0, np.pi, 1001)
    # The central stencil of order 2p is the series of (kh)² in s = 2 sin(kh/2), cut after p terms.
    s = 2 * np.sin(phase / 2)
    stencil = sum(2 * s ** (2 * n) / (n * n * math.comb(2 * n, n)) for n in range(1, order // 2 + 1))
    return float(phase[np.argmax(phase**2 - stencil > 0.1)])
