"""A call that is given again goes on with its store, so what it leaves open must mean what it meant at first."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from dasksparc.checkpoint.nodes import DamageError, read_attributes
from dasksparc.checkpoint.store import Store, StorePath
from dasksparc.errors import InputError
from dasksparc.physics.model.problem import Problem
from dasksparc.pseudo.library import NORM_CONSERVING
from dasksparc.settings import LATER_SETTINGS


def stored_attributes(path: StorePath) -> dict[str, Any]:
    """Of the newest checkpoint that can be read; none if there is no store."""
    store = Store(path)
    for number in store.numbers():
        with suppress(DamageError):
            return read_attributes(store.folder(number))
    return {}


def with_stored_defaults(path: StorePath | None, settings: dict[str, Any]) -> dict[str, Any]:
    """Each discretisation has its own defaults, and the paper's never change."""
    stored = {} if path is None else stored_attributes(path)
    if not stored:
        return settings
    earlier = LATER_SETTINGS | stored["settings"] | {"pseudo": default_potentials(stored)}
    return settings | {name: earlier[name] for name in ("discretisation", "domain", "pseudo") if not settings.get(name)}


def default_potentials(attributes: dict[str, Any]) -> str | None:
    """What no choice of potentials means to a store. One that began after PAW became the default says so."""
    return None if not attributes or attributes["settings"].get("pseudo") == "paw" else NORM_CONSERVING


def with_stored_potentials(path: StorePath | None, problem: Problem) -> Problem:
    """A generated potential's last digits depend on the processor, so the store's stands in for it."""
    if path is None or not any(potential.generated for potential in problem.potentials) or not stored_attributes(path):
        return problem
    from dasksparc.checkpoint.snapshot import read_store

    try:
        stored = set(read_store(path).problem.potentials)
    except InputError:  # which opening the store will report
        return problem
    twins = {ours: next((theirs for theirs in stored if ours.remade_as(theirs)), ours)
             for ours in set(problem.potentials)}
    return replace(problem, potentials=tuple(twins[potential] for potential in problem.potentials))
