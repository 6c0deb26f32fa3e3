"""What a ground-state calculation found, and how it shows itself in a notebook."""

from dasksparc.result.ground_state import Result, largest_force

__all__ = ["Result", "largest_force"]
