"""The `Result` that users get: a ground state's values, and their plots."""

from typing import TYPE_CHECKING

from dasksparc.result.ground_state import GroundStateValues

if TYPE_CHECKING:
    from dasksparc.views.notebook import Plot


class Result(GroundStateValues):
    def plot(self, panel: str | None = None, *, axis: str | None = None, position: float | None = None,
             orbital: int | str | None = None) -> "Plot":
        """All plots, or one of residual, energy, levels, dos, phases, structure, density and spin_density.

        The density's plane lies across `axis` ("x", "y" or "z") at `position` in Bohr; default: through the most atoms.
        The structure has an isosurface of the density, or of `orbital`: a number from 1, "homo", "lumo+1" and the like.
        """
        from dasksparc.result.notebook import plot

        return plot(self, panel, axis, position, orbital)

    def _repr_html_(self) -> str:
        from dasksparc.result.notebook import summary

        return summary(self)
