"""Going on with any calculation or list from its store."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from dasksparc.api.lists import run_list, stored_list
from dasksparc.api.session import RunOptions, perform, say_waiting
from dasksparc.api.spins import outcome
from dasksparc.checkpoint.checkpointer import branch
from dasksparc.checkpoint.lists import holds_list
from dasksparc.checkpoint.snapshot import read_store
from dasksparc.checkpoint.store import Store, StorePath
from dasksparc.tasks.interface import Plan


def resume(
    store: StorePath,
    *,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    steps: int | None = None,
    fmax: float | None = None,
    **keywords: Any,
) -> Any:
    """Goes on with the calculation in a store, and returns what the call that began it would have.

    A finished one returns at once, unless `tolerance`, `max_iterations`, `steps` or `fmax` ask for more. With
    `checkpoint`, the run goes on in that new store and leaves `store` as it is. `client`, `callback`,
    `checkpoint_every` and `worker_timeout` are as for `ground_state`.
    """
    options = RunOptions(**keywords)
    limits: dict[str, Any] = {"tolerance": tolerance, "max_iterations": max_iterations, "steps": steps, "fmax": fmax}
    copy = options.checkpoint
    options = replace(options, checkpoint=store if copy is None else copy)
    if holds_list(store):
        entries, dos = stored_list(store, copy, **limits)
        return outcome(entries, run_list(entries, options, dos))
    return perform(stored_plan(store, copy, partial(say_waiting, options.listeners), **limits), options)


def stored_plan(store: StorePath, copy: StorePath | None, say: Callable[[str], None], **limits: Any) -> Plan:
    """A stored calculation, with those limits changed that are not None. With `copy`, it goes on in that store."""
    found = read_store(store)
    problem, progress = found.calculation(**limits)
    if copy is not None and Store(copy).path.resolve() != found.path.resolve():
        found = branch(found, copy, say)
    return Plan(problem, [], progress, found=found)
