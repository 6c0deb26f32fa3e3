"""The table of tasks. It imports one only when that is asked for, so any layer may look a task up by its name."""

from pkgutil import resolve_name
from typing import Any, NamedTuple

from dasksparc.errors import InputError, suggestion


class Listed(NamedTuple):
    """What must be known of a task before it is imported."""

    home: str  # module:class
    help: str  # its line in `dasksparc --help`
    function: str | None = None  # its name in Python, if that is not the command's
    needs_scipy: bool = True  # without it, the command starts sooner


TASKS = {
    "run": Listed("dasksparc.tasks.run:Run", "Find the ground state and the forces, of one or many.",
                  function="ground_state", needs_scipy=False),
    "relax": Listed("dasksparc.tasks.relax:Relax", "Move the atoms to the nearest minimum of the energy."),
    "md": Listed("dasksparc.tasks.md:MolecularDynamics", "Run molecular dynamics."),
    "vibrations": Listed("dasksparc.tasks.vibrations:VibrationalAnalysis",
                         "Find harmonic modes, the infrared spectrum and the Gibbs energy."),
    "polarizability": Listed("dasksparc.tasks.polarizability:FiniteField", "Find the polarizability tensor."),
    "excitations": Listed("dasksparc.tasks.excitations:LinearResponse",
                          "Find excited states and the absorption spectrum."),
    "neb": Listed("dasksparc.tasks.neb:NudgedElasticBand", "Find the barrier between two structures."),
    "saddle": Listed("dasksparc.tasks.saddle:SaddleSearch", "Refine a transition state, and follow it down."),
    "scan": Listed("dasksparc.tasks.scan:RelaxedScan", "Relax at each value of a bond, an angle or a dihedral."),
}
DEFAULT_TASK = "run"


def task_named(name: str) -> Any:
    """A `tasks.interface.Task`."""
    if name not in TASKS:
        raise InputError(f"There is no task {name!r}.{suggestion(str(name), TASKS)} There are {', '.join(TASKS)}.")
    return resolve_name(TASKS[name].home)(name)


def functions() -> dict[str, str]:
    """The task of each function of the package."""
    return {listed.function or name: name for name, listed in TASKS.items()}
