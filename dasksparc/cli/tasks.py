"""The command of each task, which is an attribute of this module by the task's name."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from inspect import Parameter as Argument
from inspect import Signature, getdoc
from pathlib import Path
from typing import Annotated, Any, Literal, get_origin

from cyclopts import Parameter

from dasksparc.api.spins import has_several_spins, rivals
from dasksparc.cli import CONVERGED
from dasksparc.cli.options import Moving, Output, Physics, Reading, Where
from dasksparc.cli.requests import Flags
from dasksparc.cli.session import check_outputs, dry_run, perform_lone
from dasksparc.cli.terminal import Terminal
from dasksparc.events import Notice
from dasksparc.scf.diagnosis import warnings_before
from dasksparc.tasks.catalogue import TASKS, task_named
from dasksparc.tasks.interface import Task, given

SEVERAL = "Structure files that ASE reads (Å), or SPARC .inpt files. Several run side by side, and give a table."


def __getattr__(name: str) -> Callable[..., int]:
    if name not in TASKS:
        raise AttributeError(name)
    task = task_named(name)

    def command(*inputs: Any, **flags: Any) -> int:
        return _calculate(task, inputs[0] if task.several_inputs else inputs, **flags)

    arguments = _arguments(task)
    command.__doc__ = getdoc(task)
    command.__annotations__ = {argument.name: argument.annotation for argument in arguments}
    command.__signature__ = Signature(arguments)  # type: ignore[attr-defined]
    return command


def _arguments(task: Task) -> list[Argument]:
    """As cyclopts reads them. The task's options check the values of their flags."""

    def described(kind: Any, text: str | None) -> Any:
        return Annotated[kind, Parameter(help=text)]

    inputs = {"input" if name == "atoms" else name: described(Path, text) for name, text in task.structures.items()}
    if task.several_inputs:
        inputs = {"inputs": described(list[Path], SEVERAL)}
    flags = {}
    for name, field in (task.options.model_fields | task.conditions.model_fields).items():
        kind: Any = str if get_origin(field.annotation) is Literal else field.annotation
        flags[name] = described(kind | None, field.description)
    flags |= {name: described(Path | None, text) for name, text in task.outputs.items()}
    groups: list[type] = [*[Moving] * task.moves_atoms, Reading, Physics, Where, Output]
    return [
        *(Argument(name, Argument.POSITIONAL_ONLY, annotation=kind) for name, kind in inputs.items()),
        *(Argument(name, Argument.KEYWORD_ONLY, annotation=kind, default=None) for name, kind in flags.items()),
        *(Argument(kind.__name__.lower(), Argument.KEYWORD_ONLY, annotation=kind, default=kind()) for kind in groups),
    ]


def _calculate(
    task: Task, paths: Sequence[Path], moving: Moving = Moving(), reading: Reading = Reading(),
    physics: Physics = Physics(), where: Where = Where(), output: Output = Output(), **own: Any,
) -> int:
    files = given({name: own.pop(name, None) for name in task.outputs})
    flags = Flags(task, given(own), moving, reading, physics, Terminal(output.quiet))
    check_outputs(output, paths, **files)
    if task.several_inputs and (len(paths) > 1 or reading.all_frames):
        from dasksparc.cli.lists import perform_list

        return perform_list(flags.list_entries(paths), where, output)
    request = flags.lone_request(paths)
    if has_several_spins(request):
        from dasksparc.cli.lists import perform_list

        named = replace(request, trajectory=str(moving.trajectory)) if moving.trajectory else request
        return perform_list(rivals(named), where, output)
    task = task_named(request.task)
    plan = task.plan(request, output.checkpoint, moving.trajectory)
    if trajectory := plan.progress.values.get("trajectory"):
        check_outputs(output, [], trajectory=Path(trajectory), **files)
    if not output.dry_run:
        return perform_lone(plan, where, output, files)
    for caution in *plan.cautions, *warnings_before(plan.problem):  # else the solver tells them
        flags.terminal(Notice("warning", caution))
    dry_run(plan.problem, where)
    for line in task.describe(plan):
        print(line)
    return CONVERGED
