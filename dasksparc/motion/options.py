"""What a user may choose about each task; docs/motion.md and docs/properties.md describe each choice."""

from typing import Any, Literal

from pydantic import Field, field_validator

from dasksparc.motion.dynamics_options import DynamicsOptions
from dasksparc.settings import Options


class RelaxOptions(Options):
    optimizer: Literal["internal", "bfgs", "lbfgs", "fire", "cg"] = "internal"
    fmax: float = Field(5e-4, gt=0)  # Ha/Bohr; see `tasks.with_defaults`
    steps: int = Field(200, ge=0)

    @field_validator("optimizer", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.lower() if isinstance(value, str) else value


class VibrationOptions(Options):
    displacement: float = Field(0.02, ge=1e-4, le=0.3)  # Bohr


class PolarizabilityOptions(Options):
    field_step: float = Field(0.001, ge=1e-5, le=0.02)  # Ha/(e Bohr)


class BandOptions(Options):
    images: int = Field(5, ge=1, le=200)  # between the ends
    fmax: float = Field(5e-4, gt=0)  # Ha/Bohr
    steps: int = Field(100, ge=0)


OPTIONS: dict[str, type[Options]] = {"relax": RelaxOptions, "md": DynamicsOptions, "vibrations": VibrationOptions,
                                     "polarizability": PolarizabilityOptions, "neb": BandOptions}


def options_of(task: str, choices: dict[str, Any]) -> Options:
    return OPTIONS[task].of(**given(choices))


def given(choices: dict[str, Any]) -> dict[str, Any]:
    """A choice of None takes its default."""
    return {name: value for name, value in choices.items() if value is not None}
