"""What a calculation found: a ground state's `Result`, or a list's `Table`."""

from dasksparc.result.ground_state import largest_force
from dasksparc.result.result import Result

__all__ = ["Result", "largest_force"]
