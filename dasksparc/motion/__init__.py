"""Tasks with several geometries: relaxation, dynamics, vibrations, polarizability and reaction paths."""

from dasksparc.motion.results import Dynamics, Motion, Polarizability, ReactionPath, Relaxation
from dasksparc.motion.spectrum import Vibrations
from dasksparc.motion.tasks import continue_task

__all__ = ["Dynamics", "Motion", "Polarizability", "ReactionPath", "Relaxation", "Vibrations", "continue_task"]
