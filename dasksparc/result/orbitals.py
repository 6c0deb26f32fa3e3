"""Work on a result's orbitals, wherever they are: on workers, in a store or in this process."""

import re
from collections.abc import Callable, Sequence
from functools import partial

import dask.array as da
import numpy as np
from distributed import Client

from dasksparc.errors import InputError
from dasksparc.graphs.held import HeldArray
from dasksparc.physics.analysis.states import atomic_labels, atomic_overlaps, state_weights
from dasksparc.physics.model.problem import Problem

STATE = r"\d{1,9}|(?:homo|lumo)(?:[+-]\d{1,9})?"
BLOCK_BYTES = 2**28


def chosen_states(choices: Sequence[str], shares: np.ndarray) -> list[int]:
    """Numbers from 1, for one spin whose states are filled by these shares. A spin with no electrons has no HOMO."""
    highest = int((shares > 0.1).sum())

    def number(word: str) -> int:
        return int(word) if word.isdecimal() else highest + word.startswith("lumo") + int(word[4:] or 0)

    states: set[int] = set()
    for choice in filter(None, re.split(r"[,\s]+", " ".join(choices).lower())):
        match = re.fullmatch(rf"({STATE})(?:[:-]({STATE}))?", f"1:{len(shares)}" if choice == "all" else choice)
        if not match:
            raise InputError(f"'{choice}' names no orbital. Give a number from 1, homo, homo-1, lumo, lumo+1, a range "
                             "such as 2:lumo, or all.")
        first, last = number(match[1]), number(match[2] or match[1])
        if not highest and match[1].startswith("homo") and first < 1:
            first = 1
            if last < 1:
                continue
        if not 1 <= first <= last <= len(shares):
            raise InputError(f"Orbital {choice} is not among the stored states, which run upwards from 1 to "
                             f"{len(shares)}. Choose from those, or run with more --states.")
        states.update(range(first, last + 1))
    return sorted(states)


def frontier_name(state: int, highest: int) -> str:
    """Both count from 1."""
    return (f"HOMO{state - highest:+d}" if state <= highest else f"LUMO{state - highest - 1:+d}").removesuffix("+0")


def labelled(
    orbitals: da.Array, occupations: np.ndarray, choices: Sequence[str], nearby: int = 1
) -> dict[str, Callable[[], np.ndarray]]:
    """A reader for each chosen orbital of each spin; with none chosen, for those `nearby` the Fermi level."""
    readers: dict[str, Callable[[], np.ndarray]] = {}
    for spin, shares in enumerate(occupations[:, : orbitals.shape[1]] * len(occupations) / 2):
        highest = int((shares > 0.1).sum())
        around = range(max(highest + 1 - nearby, 1), min(highest + nearby, len(shares)) + 1)
        for state in chosen_states(choices, shares) if choices else around:
            label = frontier_name(state, highest) + ("", " up", " down")[spin + len(occupations) - 1]
            readers[f"{label} (orbital {state})"] = partial(_computed, orbitals[spin, state - 1], orbitals)
    return readers


def weights_of(orbitals: da.Array, problem: Problem) -> dict[str, dict[str, np.ndarray]]:
    """Each block meets the atomic orbitals where it lies, and only the overlaps travel."""
    if not _holder(orbitals):  # a store has a chunk for each state, and each would place all atoms anew
        orbitals = orbitals.rechunk({1: max(BLOCK_BYTES * orbitals.shape[1] // orbitals.nbytes, 1)})
    overlaps = orbitals.map_blocks(
        partial(atomic_overlaps, problem=problem), drop_axis=(3, 4), meta=np.empty((0, 0, 0)),
        chunks=(*orbitals.chunks[:2], len(atomic_labels(problem))), name=f"overlaps-{orbitals.name}",
    )
    return state_weights(_computed(overlaps, orbitals), problem)


def _computed(array: da.Array, orbitals: da.Array) -> np.ndarray:
    """On the client that holds the orbitals that it is made of, which need not be the default one."""
    return array.compute(scheduler=_holder(orbitals) or "synchronous")


def _holder(orbitals: da.Array) -> Client | None:
    return orbitals.client if isinstance(orbitals, HeldArray) else None
