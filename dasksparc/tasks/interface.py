"""What a task is: from a user's request to a plan, and from a plan to a result."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from ase import Atoms
from pydantic import BeforeValidator

from dasksparc.checkpoint.defaults import stored_attributes, with_stored_defaults, with_stored_potentials
from dasksparc.checkpoint.store import StorePath
from dasksparc.errors import InputError
from dasksparc.inputs.job import LEVEL, ORBITALS, TITLE
from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.model.problem import Problem
from dasksparc.scf.solver import Progress, Solver
from dasksparc.settings import Options, with_spin
from dasksparc.tasks.catalogue import DEFAULT_TASK
from dasksparc.views.panels import Page

SCF_LIMITS, TASK_LIMITS = ("tolerance", "max_iterations"), ("fmax", "steps")  # a resume may change them
ANY_CASE = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)  # for an option's word


@dataclass(frozen=True, eq=False)
class Request:
    """What is asked of one structure, alone or in a list."""

    name: str
    atoms: Atoms | None = None  # None if the input could not be read
    task: str = DEFAULT_TASK
    settings: dict[str, Any] = field(default_factory=dict)
    choices: dict[str, Any] = field(default_factory=dict)  # of the task's options
    conditions: dict[str, Any] = field(default_factory=dict)
    fix: Iterable[int] = ()
    trajectory: str | None = None  # the name that it would have, if that is free
    error: str | None = None
    others: tuple[Atoms, ...] = ()  # the task's structures after the first
    rival: bool = False  # whether its list has the spins of one structure, and asks for the lowest
    notes: tuple[str, ...] = ()  # on how its input was read
    hold: tuple[str, ...] = ()  # as `Held.of` reads them


class ListItem(NamedTuple):
    """A structure of a list, which is not read until its turn is near."""

    name: str
    read: Callable[[], Request]  # it may raise

    @classmethod
    def of(cls, request: Request) -> Self:
        return cls(request.name, lambda: request)

    def request(self) -> Request:
        try:
            return replace(self.read(), name=self.name)
        except Exception as error:  # whatever one file does to a reader must not stop the others
            return Request(self.name, error=str(error) if isinstance(error, InputError) else
                           f"It could not be read: {error!r:.200}. Convert it to XYZ.")


@dataclass(frozen=True, eq=False)
class Plan:
    """A calculation at its start, with everything checked that can be before workers start."""

    problem: Problem
    cautions: list[str]
    progress: Progress
    overrides: dict[str, Any] = field(default_factory=dict)  # of the values in a store's progress
    found: Any = None  # the store's Snapshot, if that has been read already


class Task(ABC):
    """The command and the Python function are made from a subclass's attributes, and its docstring is their help."""

    page: Page
    options: type[Options] = Options  # they tell one calculation from another; each field has a description
    conditions: type[Options] = Options  # they only change what is derived from its SCFs
    structures = {"atoms": "A structure file, or the input or output of another program."}  # by argument
    outputs: dict[str, str] = {}  # the help of each flag that names a file of its own; see `output`
    moves_atoms = False  # it takes `fix` and `trajectory`
    holds = False  # it takes `hold`
    in_lists = False  # `run_many` takes it
    several_inputs = False  # its command takes a list
    follows_input = False  # its command does whichever task the input file asks for
    single_scf = False  # it is finished once the SCF is

    def __init__(self, name: str) -> None:
        self.name = name

    def request(self, name: str, atoms: Atoms | None, keywords: dict[str, Any], **more: Any) -> Request:
        """Keywords that are not the task's own are settings. One that is None takes its default."""
        settings = with_spin(keywords)
        choices, conditions = (given({key: settings.pop(key, None) for key in model.model_fields})
                               for model in (self.options, self.conditions))
        fix = settings.pop("fix", ()) if self.moves_atoms else ()
        if self.holds and "hold" in settings:
            from dasksparc.physics.motion.held import as_texts  # `run` starts sooner without scipy

            more["hold"] = as_texts(settings.pop("hold"))
        return Request(name, atoms, self.name, settings, choices, conditions, fix, **more)

    def plan(self, request: Request, store: StorePath | None = None, trajectory: Path | None = None) -> Plan:
        """What the request leaves open gets the default that it had in the store, or else the task's."""
        assert request.atoms is not None
        stored = {} if store is None else stored_attributes(store)
        settings = with_stored_defaults(store, request.settings)
        earlier = stored["options"] if stored.get("task") == self.name else {}
        options = self.options.of(**self.default_choices(settings, earlier) | given(request.choices))
        defaults = self.default_settings(request.atoms, settings, options)
        problem, cautions = prepare(request.atoms, settings | defaults | given(settings), Path(request.name).name)
        plan = Plan(with_stored_potentials(store, problem), cautions, Progress(self.name))
        plan = self.complete(plan, request, options, trajectory)
        origin = request.atoms.info.get(LEVEL, problem.settings.level)
        if origin != problem.settings.level and self.minds_level(request, options):
            plan.cautions.append(f"The structure comes from a calculation with {origin}, but this one has "
                                 f"{problem.settings.level}. To keep the level, give the same --xc and --solvent.")
        plan.progress.values.update({key: str(request.atoms.info[key]) for key in (ORBITALS, TITLE)
                                     if request.atoms.info.get(key)})
        return plan

    def minds_level(self, request: Request, options: Any) -> bool:
        """Whether a change of level draws a warning. One that the user has asked for needs none."""
        origin = str(request.atoms and request.atoms.info.get(LEVEL))
        xc, _, solvent = origin.partition(" in ")
        return (xc != "pbe" and not request.settings.get("xc")) or bool(solvent and not request.settings.get("solvent"))

    def default_choices(self, settings: dict[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
        """Those that depend on the settings, or on the options in the store."""
        return {}

    def default_settings(self, atoms: Atoms, settings: dict[str, Any], options: Any) -> dict[str, Any]:
        return {}

    def complete(self, plan: Plan, request: Request, options: Any, trajectory: Path | None) -> Plan:
        """Adds all that `carry_out` needs to the plan's progress, which is what a store keeps of a task."""
        return plan

    def describe(self, plan: Plan) -> list[str]:
        """The task's lines of a dry run."""
        return []

    @abstractmethod
    def carry_out(self, solver: Solver, **overrides: Any) -> Any:
        """From wherever `solver.progress` stands to the result."""

    @abstractmethod
    def summary(self, result: Any) -> str:
        """What the terminal says at the end."""

    def methods(self, values: dict[str, Any]) -> str:
        """Its sentences in a paper's methods, from its JSON. A reference stands in double square brackets."""
        return ""

    def complaint(self, result: Any) -> str:
        """And what it says of a result that has not converged."""
        return f"NOT CONVERGED. {result.failure}"

    def output(self, flag: str, result: Any) -> str:
        """The text of one of `outputs`, for a result that has converged."""
        raise NotImplementedError


def given(choices: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in choices.items() if value is not None}
