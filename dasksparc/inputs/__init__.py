"""Structures and SPARC inputs, read as users save them."""

from dasksparc.inputs.checks import check_atoms, stored_charge_and_spin, with_state
from dasksparc.inputs.job import Job
from dasksparc.inputs.read import read_frames, read_input

__all__ = ["Job", "check_atoms", "read_frames", "read_input", "stored_charge_and_spin", "with_state"]
