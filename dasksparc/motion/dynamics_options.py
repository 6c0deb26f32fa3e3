"""What a user may choose about molecular dynamics; docs/motion.md describes each choice."""

from typing import Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, field_validator, model_serializer, model_validator

from dasksparc.settings import Options


class DynamicsOptions(Options):
    steps: int = Field(100, ge=0)
    timestep: float = Field(0.5, gt=0, le=50)  # fs
    temperature: float = Field(300.0, ge=0, le=1e6)  # K
    thermostat: Literal["none", "langevin", "nose-hoover", "isokinetic"] = "none"
    damping: float = Field(100.0, gt=0)  # fs
    seed: int = Field(0, ge=0)
    end_temperature: float | None = Field(None, ge=0, le=1e6)  # K
    ramp_steps: int | None = Field(None, ge=1)

    def temperature_at(self, step: int) -> float:
        """The thermostat's, on the way to this step."""
        if self.end_temperature is None or self.ramp_steps is None:
            return self.temperature
        return self.temperature + (self.end_temperature - self.temperature) * min(step / self.ramp_steps, 1)

    @field_validator("thermostat", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.lower() if isinstance(value, str) else value

    @model_validator(mode="wrap")
    @classmethod
    def _ramp_spans_the_run(cls, choices: dict[str, Any], validate: Any) -> Self:
        """The ramp's length is stored apart from `steps`, so that extending a run does not change its past."""
        options = validate(choices)
        if options.end_temperature is not None and options.ramp_steps is None:
            return validate(choices | {"ramp_steps": max(options.steps, 1)})
        return options

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.thermostat == "nose-hoover" and not self.temperature:
            raise ValueError("A Nosé-Hoover thermostat cannot hold 0 K: give a temperature, or use langevin")
        if self.thermostat == "isokinetic" and 0 in (self.temperature, self.end_temperature):
            raise ValueError("Isokinetic dynamics cannot hold 0 K: give a temperature, or use langevin")
        if self.thermostat in ("langevin", "nose-hoover") and self.damping < 2 * self.timestep:
            raise ValueError("The thermostat's damping time is under two time steps: give a longer one, in fs")
        if self.end_temperature is not None and self.thermostat == "none":
            raise ValueError("A temperature ramp needs a thermostat: choose one, or drop end_temperature")
        if self.end_temperature is None and self.ramp_steps is not None:
            raise ValueError("ramp_steps is the length of a temperature ramp: give end_temperature too")
        return self

    @model_serializer(mode="wrap")
    def _without_unused(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A run with no ramp keeps the mark that it has in stores which know of none."""
        return {name: value for name, value in serialize(self).items() if value is not None}
