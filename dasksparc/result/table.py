"""What a list of calculations found: a row for each structure, in the order given. Atomic units."""

import csv
import io
import os
import pickle
import re
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from ase import Atoms

from dasksparc.errors import NotConvergedError
from dasksparc.inputs.results import atoms_of_result
from dasksparc.outputs import write_output
from dasksparc.physics.model.problem import formula
from dasksparc.result.ground_state import largest_force, scf_failure
from dasksparc.result.methods import methods

if TYPE_CHECKING:
    from dasksparc.views.notebook import Plot

COPIED = "free_energy_ha", "gap_ha", "magnetic_moment_bohr_magneton"
OF_SOME_TASKS = ("zero_point_energy_ha", "enthalpy_ha", "entropy_j_mol_k", "gibbs_energy_ha",
                 "mean_polarizability_bohr3", "barrier_ha", "lowest_excitation_ha")


@dataclass(frozen=True, eq=False, repr=False)
class Row:
    """`row[key]` is any value of the JSON that the calculation alone would write."""

    name: str
    values: dict[str, Any]  # only `failure`, if there is no result at all
    error: Literal["input", "fault"] | None = None

    @property
    def converged(self) -> bool:
        return bool(self.values.get("converged"))

    @property
    def failure(self) -> str | None:
        if self.converged or "failure" in self.values:
            return self.values.get("failure")
        return scf_failure(self["scf_residual"], len(self["scf_history"]))

    @property
    def status(self) -> str:
        """converged, not converged; or with no result at all: refused, failed or not done."""
        if "symbols" in self.values:
            return "converged" if self.converged else "not converged"
        return {"input": "refused", "fault": "failed", None: "not done"}[self.error]

    @property
    def free_energy(self) -> float:
        return float(self["free_energy_ha"])

    @property
    def electronic_energy(self) -> float:
        """`free_energy` by its usual name. It is no Gibbs energy."""
        return self.free_energy

    @property
    def forces(self) -> np.ndarray:
        return np.array(self["forces_ha_bohr"])

    @property
    def atoms(self) -> Atoms:
        """The last structure, in Å, with its charge, and its spin or its moments."""
        return atoms_of_result(self.values | {"symbols": self["symbols"]})  # which raises if there is no result

    def __getitem__(self, key: str) -> Any:
        if "symbols" not in self.values and key not in self.to_dict():
            raise NotConvergedError(f"{self.name} has no result. {self.failure}")
        return self.to_dict()[key] if key in ("input", "converged", "failure") else self.values[key]

    def to_dict(self) -> dict[str, Any]:
        return {"input": self.name, "converged": self.converged, "failure": self.failure} | self.values

    def cells(self) -> dict[str, Any]:
        """The row of the CSV file. What is not known is None."""
        values, solved = self.values, "symbols" in self.values
        steps, force = values.get("steps"), largest_force(self.forces) if solved else None
        gaps = values["gaps_ha"] if len(values.get("gaps_ha", ())) == 2 else (None, None)
        return {
            "input": self.name,
            "formula": formula(values["symbols"]) if solved else None,
            "converged": self.converged,
            **{key: values.get(key) for key in COPIED},
            "dipole_e_bohr": float(np.linalg.norm(values["dipole_e_bohr"])) if solved else None,
            "largest_force_ha_bohr": values.get("largest_force_ha_bohr", force),
            "scf_iterations": sum(s["scf_iterations"] for s in steps) if steps else len(values.get("scf_history", ())),
            **({} if steps is None else {"steps": max(len(steps) - 1, 0)}),
            **{key: values[key] for key in OF_SOME_TASKS if key in values},
            "spin_squared": values.get("spin_squared"),
            "gap_up_ha": gaps[0],
            "gap_down_ha": gaps[1],
            "title": values.get("record_title"),
            "charge": values.get("settings", {}).get("charge"),
            "status": self.status,
            "failure": self.failure,
            "warnings": " ".join(values.get("warnings", ())),
        }

    def __repr__(self) -> str:
        found = f"energy {self.free_energy:.8f} Ha" if self.converged else f"{self.status.upper()}. {self.failure}"
        return f"<Row {self.name}: {found}>"


class PackedRows(Sequence[Row]):
    """Each is unpacked when it is asked for: a long list's rows would take thirty times the memory."""

    def __init__(self, packed: Sequence[bytes]) -> None:
        self._packed = packed

    @staticmethod
    def pack(row: Row) -> bytes:
        return zlib.compress(pickle.dumps(row), 1)

    def __len__(self) -> int:
        return len(self._packed)

    def __getitem__(self, which: Any) -> Any:
        if isinstance(which, slice):
            return tuple(PackedRows(self._packed[which]))
        return pickle.loads(zlib.decompress(self._packed[which]))


@dataclass(frozen=True, eq=False, repr=False)
class Table(Sequence[Row]):
    task: str
    rows: Sequence[Row]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: Any) -> Any:
        """By position, or by name."""
        return self.rows[self._places[which] if isinstance(which, str) else which]

    @cached_property
    def _places(self) -> dict[str, int]:
        return {row.name: place for place, row in enumerate(self.rows)}

    @property
    def converged(self) -> bool:
        return all(row.converged for row in self.rows)

    @property
    def shortfall(self) -> str:
        """How many rows have not converged, by their status."""
        counts = Counter(row.status for row in self.rows if not row.converged)
        return ", ".join(f"{count} {status.upper()}" for status, count in counts.items())

    def to_list(self) -> list[dict[str, Any]]:
        """What `--json` writes."""
        return [row.to_dict() for row in self.rows]

    def to_csv(self) -> str:
        """What `--csv` writes."""
        lines = [{key: _cell(value) for key, value in row.cells().items()} for row in self.rows]
        columns = sorted(dict.fromkeys(key for line in lines for key in line), key=("failure", "warnings").__contains__)
        text = io.StringIO()
        writer = csv.DictWriter(text, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(lines)
        return text.getvalue()

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        write_output(path, "csv", self.to_csv())

    def methods(self) -> str:
        """For a paper: a methods paragraph, its references, and every structure's coordinates."""
        return methods(row.to_dict() for row in self.rows)

    def plot(self) -> "Plot":
        """The table as a page, which sorts by any column."""
        from dasksparc.views.notebook import table_plot

        return table_plot(self.task, [row.cells() for row in self], lambda index: self[index].values)

    def _repr_html_(self) -> str:
        from dasksparc.views.notebook import table_summary

        return table_summary(repr(self)[1:-1], [row.cells() for row in self])

    def __repr__(self) -> str:
        return f"<Table of {len(self)} structures: {self.shortfall or 'all converged'}>"


def _cell(value: Any) -> Any:
    """Text stays on one line, has only what UTF-8 can hold, and is no formula to a spreadsheet."""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    text = re.sub("[\0-\x1f\x7f\x85\u2028\u2029\ud800-\udfff]", lambda odd: ascii(odd[0])[1:-1], value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
