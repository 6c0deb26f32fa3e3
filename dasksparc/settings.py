"""What a user may choose about a ground-state calculation. Atomic units; None means 'choose for me'."""

import os
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from dasksparc.errors import InputError, suggestion
from dasksparc.solvents import NONE, solvent

Length = Annotated[float, Field(gt=0)]
Intervals = Annotated[int, Field(ge=4)]

# Settings that the first release lacked, and the value that a store without one means.
LATER_SETTINGS: dict[str, Any] = {"discretisation": "paper", "accuracy": "normal", "field": None, "domain": "box",
                                  "stability": None, "solvent": None, "exchange_tolerance": None}


def with_spin(choices: dict[str, Any]) -> dict[str, Any]:
    """With any multiplicity as the spin that it means. Several spins become a list, and a list of one a number."""
    others = {name: value for name, value in choices.items() if name != "multiplicity"}
    spin, multiplicity = choices.get("spin"), choices.get("multiplicity")
    if multiplicity is not None:
        counts = _numbers("multiplicity", multiplicity)
        if not all(count >= 1 and count.is_integer() for count in counts):
            raise InputError(f"A multiplicity of {_listed(counts)} is impossible. It is 2S + 1, a whole number: 1 for "
                             "a singlet, 2 for a doublet, 3 for a triplet.")
        spins = [count - 1 for count in counts]
        if spin is not None and sorted(stated := _numbers("spin", spin)) != sorted(spins):
            raise InputError(f"A multiplicity of {_listed(counts)} is a spin of {_listed(spins)} unpaired electrons, "
                             f"but the spin is given as {_listed(stated)}. Give only one of the two.")
    elif isinstance(spin, Iterable) and not isinstance(spin, str):
        spins = _numbers("spin", spin)
    else:
        return others
    return others | {"spin": spins if len(spins) > 1 else spins[0]}


def level_of(xc: str, solvent: str | float | None) -> str:
    return f"{xc} in {solvent}" if solvent else xc


def _numbers(name: str, given: Any) -> list[float]:
    values = given.tolist() if hasattr(given, "tolist") else given
    values = list(values) if isinstance(values, Iterable) else [values]
    if not values or not all(isinstance(value, Real) for value in values):
        raise InputError(f"Setting {name} = {given!r:.60}: give a number, or a list of numbers.")
    return list(dict.fromkeys(map(float, values)))


def _listed(values: list[float]) -> str:
    return ", ".join(f"{value:g}" for value in values)


class Options(BaseModel):
    """A frozen set of named choices whose mistakes are reported as InputError."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)
    later: ClassVar[tuple[str, ...]] = ()  # choices that an earlier release lacked, and that are off by default

    @classmethod
    def of(cls, **choices: Any) -> Self:
        try:
            return cls(**choices)
        except ValidationError as error:
            raise InputError(" ".join(cls._explain(fault) for fault in error.errors())) from None

    @classmethod
    def _explain(cls, fault: Mapping[str, Any]) -> str:
        reason = fault["msg"].removeprefix("Value error, ").rstrip(".")
        if not fault["loc"]:
            return f"{reason}."
        name = str(fault["loc"][0])
        if fault["type"] == "extra_forbidden":
            known = f" The settings are: {', '.join(cls.model_fields)}."
            return f"There is no setting '{name}'.{suggestion(name, cls.model_fields) or known}"
        return f"Setting {name} = {fault['input']!r}: {reason[0].lower()}{reason[1:]}."

    def stated(self) -> dict[str, Any]:
        """As each release that had all those in use would list them, since stores are known by that."""
        return {name: value for name, value in self.model_dump().items() if value or name not in self.later}

    def replace(self, **changes: Any) -> Self:
        return self.of(**self.model_dump() | changes)


class Settings(Options):
    """The keyword arguments of `ground_state`; docs/settings.md describes each."""

    xc: str = "pbe"
    pseudo: str | dict[str, str] | None = None
    charge: float | None = None
    spin: float | None = Field(None, ge=0)
    polarized: bool | None = None
    smearing: float = Field(0.001, ge=1e-6, le=1)
    smearing_type: Literal["fermi-dirac", "gaussian"] = "fermi-dirac"
    field: tuple[float, float, float] | None = None  # Ha/(e Bohr)
    solvent: str | float | None = None  # a name, or a relative permittivity

    discretisation: Literal["smooth", "paper"] | None = None
    accuracy: Literal["low", "normal", "high"] = "normal"
    spacing: float | None = Field(None, ge=0.02, le=2)
    vacuum: float | None = Field(None, ge=2)
    cell: tuple[Length, Length, Length] | None = None
    intervals: tuple[Intervals, Intervals, Intervals] | None = None
    domain: Literal["spheres", "box"] | None = None
    order: int = Field(12, ge=2, le=64, multiple_of=2)
    boundary: Literal["multipole", "direct"] | None = None
    charge_tolerance: float = Field(1e-8, gt=0, le=1e-2)
    reference_radius: float | None = Field(None, gt=0, le=3)

    tolerance: float = Field(1e-6, ge=1e-12, le=0.1)
    exchange_tolerance: float | None = Field(None, ge=0, le=1e-3)  # Ha/atom
    max_iterations: int = Field(200, ge=1)
    min_iterations: int = Field(1, ge=1)
    solver: Literal["default", "paper"] = "default"
    stability: bool | None = None
    states: int | None = Field(None, ge=1)
    degree: int | None = Field(None, ge=1, le=500)
    filter_cutoff: float | None = Field(None, gt=0)
    mixing_variable: Literal["density", "potential"] | None = None
    mixing_weight: float | None = Field(None, gt=0, le=2)
    mixing_history: int | None = Field(None, ge=1, le=50)
    screening: float | None = Field(None, ge=0, le=10)
    precision: Literal["mixed", "double", "plain"] = "mixed"

    @property
    def smooth(self) -> bool:
        """Whether the discretisation is the smooth one, and not the paper's."""
        return self.discretisation == "smooth" or (self.discretisation is None and self.solver != "paper")

    def identity(self, exclude: set[str]) -> dict[str, Any]:
        """The values that tell one calculation from another, as each release that could run it would list them."""
        values = self.model_dump(exclude=exclude | {"accuracy"})  # that only chooses other settings
        return {name: value for name, value in values.items() if (name, value) not in LATER_SETTINGS.items()}

    @property
    def level(self) -> str:
        """The model whose surface a structure is stationary on."""
        return level_of(self.xc, self.solvent)

    @property
    def needs_double(self) -> bool:
        """Whether the orbitals end in double precision: single precision leaves a residual of about 2e-7."""
        return self.precision != "mixed" or self.tolerance < 1e-6

    @field_validator("xc", "smearing_type", "discretisation", "accuracy", "domain", "boundary", "solver",
                     "mixing_variable", "precision", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.strip().lower() if isinstance(value, str) else value

    @field_validator("xc")
    @classmethod
    def _known(cls, value: str) -> str:
        from dasksparc.functionals.names import functional  # it loads numpy, which --help does without

        try:
            functional(value)
        except InputError as error:
            raise ValueError(str(error)) from None
        return value

    @field_validator("solvent")
    @classmethod
    def _liquid(cls, value: str | float | None) -> str | float | None:
        if value is None or str(value).lower() in NONE:
            return None
        liquid = solvent(value)
        return liquid.name or liquid.permittivity

    @field_validator("pseudo", mode="before")
    @classmethod
    def _paths_as_text(cls, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {str(key): cls._paths_as_text(path) for key, path in value.items()}
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    @field_validator("spin", mode="before")
    @classmethod
    def _one_spin(cls, value: Any) -> Any:
        if isinstance(value, list):
            raise ValueError("this takes one spin; find the lowest of several with ground_state or relax")
        return value

    @field_validator("field")
    @classmethod
    def _weak(cls, value: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if value and max(map(abs, value)) > 0.2:
            raise ValueError("that would tear any molecule apart; the unit is Ha/(e Bohr), which is 51.4 V/Å")
        return value if value and any(value) else None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.intervals and not self.cell:
            raise ValueError("intervals divide a cell: give cell too, or give spacing instead")
        if self.screening and self.mixing_variable == "potential":
            raise ValueError("screening preconditions the density: drop it, or mix the density")
        if self.mixing_variable == "potential" and self.xc != "pbe":
            from dasksparc.functionals.names import functional

            if functional(self.xc).meta:
                raise ValueError("a meta-GGA's potential is too rough to mix: give mixing_variable='density'")
        if self.spin and self.polarized is False:
            raise ValueError("unpaired electrons need spin polarisation: drop either spin or polarized=False")
        return self
