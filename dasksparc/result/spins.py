"""The lowest of several spins of one structure."""

from dataclasses import dataclass, field
from typing import Any, Self

from dasksparc.result.table import Row, Table


@dataclass(frozen=True, eq=False, repr=False)
class LowestSpin(Row):
    """The lowest row that converged. It counts as converged only if all did, since any other might end lower."""

    table: Table = field(kw_only=True)

    @classmethod
    def of(cls, table: Table, spins: list[float]) -> Self:
        table = Table(table.task, tuple(table))
        solved = [row for row in table if "free_energy_ha" in row.values]
        lowest = min(solved, key=lambda row: (not row.converged, row.free_energy), default=table[0])
        entries = [_entry(row, spin, lowest) for row, spin in zip(table, spins, strict=True)]
        failures = [f"Spin {entry['spin']:g} has not converged, and may be the lowest. {entry['failure']}"
                    for entry in entries if not entry["converged"]]
        verdict = {"spin": spins[table.index(lowest)], "spins": entries, "converged": not failures,
                   "failure": " ".join(failures) or None}
        return cls(lowest.name, lowest.values | verdict, lowest.error, table=table)

    @property
    def spin(self) -> float:
        return float(self.values["spin"])


def _entry(row: Row, spin: float, lowest: Row) -> dict[str, Any]:
    energy = row.values.get("free_energy_ha")
    return {"spin": spin, "multiplicity": spin + 1, "converged": row.converged, "failure": row.failure,
            "free_energy_ha": energy, "above_lowest_ha": None if energy is None else energy - lowest.free_energy,
            "spin_squared": row.values.get("spin_squared")}
