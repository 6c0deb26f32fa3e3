"""What a user may choose about each way of moving the atoms; docs/motion.md describes each choice."""

from typing import Any, Literal

from pydantic import Field, field_validator

from dasksparc.motion.dynamics_options import DynamicsOptions
from dasksparc.settings import Options


class RelaxOptions(Options):
    optimizer: Literal["bfgs", "lbfgs", "fire", "cg"] = "bfgs"
    fmax: float = Field(5e-4, gt=0)  # Ha/Bohr
    steps: int = Field(200, ge=0)

    @field_validator("optimizer", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.lower() if isinstance(value, str) else value


class VibrationOptions(Options):
    displacement: float = Field(0.02, ge=1e-4, le=0.3)  # Bohr


def options_of(task: str, choices: dict[str, Any]) -> RelaxOptions | DynamicsOptions | VibrationOptions:
    """A choice of None takes its default."""
    model: Any = {"relax": RelaxOptions, "md": DynamicsOptions, "vibrations": VibrationOptions}[task]
    return model.of(**{name: value for name, value in choices.items() if value is not None})
