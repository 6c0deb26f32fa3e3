"""What a user may choose about each way of moving the atoms; docs/motion.md describes each choice."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from dasksparc.settings import Options


class RelaxOptions(Options):
    optimizer: Literal["bfgs", "lbfgs", "fire", "cg"] = "bfgs"
    fmax: float = Field(5e-4, gt=0)  # Ha/Bohr
    steps: int = Field(200, ge=0)

    @field_validator("optimizer", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.lower() if isinstance(value, str) else value


class DynamicsOptions(Options):
    steps: int = Field(100, ge=0)
    timestep: float = Field(0.5, gt=0, le=50)  # fs
    temperature: float = Field(300.0, ge=0, le=1e6)  # K
    thermostat: Literal["none", "langevin", "nose-hoover"] = "none"
    damping: float = Field(100.0, gt=0)  # fs
    seed: int = Field(0, ge=0)

    @field_validator("thermostat", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.lower() if isinstance(value, str) else value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.thermostat == "nose-hoover" and not self.temperature:
            raise ValueError("A Nosé-Hoover thermostat cannot hold 0 K: give a temperature, or use langevin")
        if self.thermostat != "none" and self.damping < 2 * self.timestep:
            raise ValueError("The thermostat's damping time is under two time steps: give a longer one, in fs")
        return self


class VibrationOptions(Options):
    displacement: float = Field(0.02, ge=1e-4, le=0.3)  # Bohr


def options_of(task: str, choices: dict[str, Any]) -> RelaxOptions | DynamicsOptions | VibrationOptions:
    """A choice of None takes its default."""
    model: Any = {"relax": RelaxOptions, "md": DynamicsOptions, "vibrations": VibrationOptions}[task]
    return model.of(**{name: value for name, value in choices.items() if value is not None})
