"""Moving the atoms: relaxation, dynamics and vibrations."""

from dasksparc.motion.results import Dynamics, Motion, Relaxation, Vibrations
from dasksparc.motion.tasks import continue_task

__all__ = ["Dynamics", "Motion", "Relaxation", "Vibrations", "continue_task"]
