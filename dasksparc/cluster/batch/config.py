"""What a cluster file may say. Keys that dask-jobqueue has keep its names; times are in seconds, memory in bytes."""

import os
import re
import socket
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, ValidationInfo, field_validator, model_validator

from dasksparc.cluster.connection import LOOPBACK
from dasksparc.errors import suggestion
from dasksparc.settings import Options

SYSTEMS = ("slurm", "pbs", "sge", "lsf", "local")

# Keys that go to dask-jobqueue's job class unchanged, and the systems whose class takes each.
NATIVE_KEYS = {
    "queue": ("slurm", "pbs", "sge", "lsf"),
    "shebang": ("slurm", "pbs", "sge", "lsf"),
    "account": ("slurm", "pbs"),
    "project": ("sge", "lsf"),
    "resource_spec": ("pbs", "sge"),
    "job_cpu": ("slurm",),
    "job_mem": ("slurm",),
    "ncpus": ("lsf",),
    "mem": ("lsf",),
    "lsf_units": ("lsf",),
    "use_stdin": ("lsf",),
}

_SECONDS = {"s": 1, "sec": 1, "second": 1, "m": 60, "min": 60, "minute": 60, "h": 3600, "hour": 3600}
_SECONDS |= {"d": 86400, "day": 86400}


def parse_duration(value: Any, system: str | None = None) -> float:
    """Seconds from [D-]HH:MM:SS or a number with a unit. What batch systems read in different ways is refused."""
    text = str(value).strip().lower()
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d)", text):
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    if short := re.fullmatch(r"(\d+):([0-5]\d)", text):
        if system == "lsf":
            return int(short[1]) * 3600 + int(short[2]) * 60
        raise ValueError(f"this is hours to some systems and minutes to others; write {text}:00 or 00:{text}")
    if (amount := re.fullmatch(r"(\d+(?:\.\d+)?) *([a-z]+?)s?", text)) and amount[2] in _SECONDS and text[-2:] != "ms":
        return float(amount[1]) * _SECONDS[amount[2]]
    advice = "write a time as '12:00:00', '2-00:00:00' or with a unit, as 12h, 30min or 90s"
    if isinstance(value, int):
        raise ValueError(f"a number has no unit (most YAML readers turn an unquoted 12:00:00 into 43200); {advice}")
    raise ValueError(advice)


def parse_memory(value: Any) -> int:
    """Bytes from a number with a unit. A bare G or M is a power of 1024, as it is to the batch systems."""
    text = str(value).strip().lower()
    if amount := re.fullmatch(r"(\d+(?:\.\d+)?) *([kmgt])(ib|i|b|)", text):
        size = int(float(amount[1]) * (1000 if amount[3] == "b" else 1024) ** ("kmgt".index(amount[2]) + 1))
    elif text.isdecimal() and int(text) >= 10**8:  # too large to be meant as megabytes
        size = int(text)
    else:
        raise ValueError("give a size with its unit, as 64 GB or 500 MiB")
    if size < 10**8:
        raise ValueError("a worker needs over 100 MB just to start; give the memory of a whole job, as 64 GB")
    return size


def _lines(value: Any) -> Any:
    lines = value.splitlines() if isinstance(value, str) else value
    if isinstance(lines, list | tuple) and any(line is None or isinstance(line, dict) for line in lines):
        raise ValueError("put an item in quotes if it holds ': ' or starts with '#', and leave none empty")
    return lines


Bytes = Annotated[int, BeforeValidator(parse_memory)]
Unit = Annotated[Literal["kb", "mb", "gb", "tb"], BeforeValidator(lambda unit: str(unit).lower())]
Lines = Annotated[tuple[str, ...], BeforeValidator(_lines)]
PathText = Annotated[str, BeforeValidator(lambda value: os.fspath(value) if isinstance(value, os.PathLike) else value)]


class ClusterConfig(Options):
    """The shape of one job, how many of them to keep, and how their workers reach the scheduler."""

    model_config = ConfigDict(coerce_numbers_to_str=True, str_strip_whitespace=True)

    system: Literal["slurm", "pbs", "sge", "lsf", "local"]
    cores: int = Field(ge=1)
    memory: Bytes
    processes: int = Field(1, ge=1)
    walltime: float | None = Field(None, gt=0)
    retire_before: float | None = Field(None, gt=0)

    jobs: int | None = Field(None, ge=1)
    minimum_jobs: int | None = Field(None, ge=0)
    maximum_jobs: int | None = Field(None, ge=1)
    idle_timeout: float = 60

    interface: str | None = None
    host: str | None = None
    port: int = Field(0, ge=0, le=65535)
    tls: bool = True
    dashboard: bool = True
    dashboard_address: str = f"{LOOPBACK}:8787"
    death_timeout: float = Field(120, gt=0)

    log_directory: PathText = "dasksparc-logs"
    shared_temp_directory: PathText | None = None
    local_directory: PathText | None = None
    python: PathText | None = None
    job_name: str = Field("dasksparc", pattern=r"^[A-Za-z][\w.-]*$")
    job_script_prologue: Lines = ()
    job_extra_directives: Lines = ()
    job_directives_skip: Lines = ()
    worker_extra_args: Lines = ()

    queue: str | None = None
    shebang: str | None = None
    account: str | None = None
    project: str | None = None
    resource_spec: str | None = None
    job_cpu: int | None = Field(None, ge=1)
    job_mem: str | None = None
    ncpus: int | None = Field(None, ge=1)
    mem: Bytes | None = None
    lsf_units: Unit | None = None
    use_stdin: bool | None = None

    @property
    def job_limits(self) -> tuple[int, int]:
        """The fewest and the most jobs to keep."""
        if self.maximum_jobs:
            return self.minimum_jobs or 0, self.maximum_jobs
        return self.jobs or 1, self.jobs or 1

    @property
    def scheduler_host(self) -> str:
        """Where the scheduler listens, unless only an interface is named."""
        return self.host or (LOOPBACK if self.system == "local" else socket.gethostname())

    @property
    def margin(self) -> float:
        """How long before the wall time a job's workers retire. Its successor is submitted twice as early."""
        return self.retire_before or min(300, (self.walltime or 0) / 10)

    @model_validator(mode="before")
    @classmethod
    def _essentials(cls, choices: dict[str, Any]) -> dict[str, Any]:
        examples = {"system": "slurm", "cores": "16", "memory": "64 GB"}
        missing = [f"'{key}: {example}'" for key, example in examples.items() if key not in choices]
        if missing:
            hints = "".join(suggestion(key, examples) for key in choices if key not in cls.model_fields)
            raise ValueError(f"A cluster needs system, cores and memory: add {' and '.join(missing)} or so.{hints}")
        return choices

    @field_validator("system", mode="before")
    @classmethod
    def _known_system(cls, value: Any) -> str:
        name = str(value).strip().lower()
        if name not in SYSTEMS:
            raise ValueError(f"choose one of {', '.join(SYSTEMS)}")
        return name

    @field_validator("walltime", "retire_before", "idle_timeout", "death_timeout", mode="before")
    @classmethod
    def _seconds(cls, value: Any, info: ValidationInfo) -> float:
        if info.field_name == "death_timeout" and str(value).isdecimal():  # dask-jobqueue documents it in seconds
            return float(value)
        return parse_duration(value, info.data.get("system"))

    @field_validator("job_extra_directives")
    @classmethod
    def _without_prefix(cls, lines: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(re.sub(r"^#(SBATCH|PBS|BSUB|\$)\s+", "", line) for line in lines)

    @field_validator("host")
    @classmethod
    def _one_address(cls, host: str) -> str:
        if host.strip("[]") in ("", "0.0.0.0", "::"):
            raise ValueError("workers cannot connect to that; give this machine's name or address, or use interface")
        return host

    @field_validator("dashboard_address")
    @classmethod
    def _loopback_unless_named(cls, address: str) -> str:
        host, _, port = address.rpartition(":")
        if not port.isdecimal() or int(port) > 65535:
            raise ValueError("give a port, as 8787, or an address and a port, as 0.0.0.0:8787")
        return f"{host or LOOPBACK}:{port}"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, systems in NATIVE_KEYS.items():
            if getattr(self, key) is not None and self.system not in systems:
                twin = {"account": "project", "project": "account"}.get(key)
                remedy = f"call it {twin}" if twin and self.system != "local" else "remove it"
                raise ValueError(f"Setting {key} is for {', '.join(systems)}, not for {self.system}: {remedy}")
        if self.cores % self.processes:
            raise ValueError(f"{self.processes} processes cannot share {self.cores} cores evenly: change one of them")
        if self.jobs and (self.maximum_jobs or self.minimum_jobs is not None):
            raise ValueError("Give jobs for a fixed size, or minimum_jobs and maximum_jobs to adapt, but not both")
        if self.minimum_jobs is not None and self.minimum_jobs > (self.maximum_jobs or -1):
            raise ValueError(f"With minimum_jobs, give a maximum_jobs of at least {max(1, self.minimum_jobs)}")
        if self.walltime is None and self.system != "local":
            raise ValueError("Workers retire before their job's time is up, so add its limit, as 'walltime: 12:00:00'")
        if self.retire_before and self.retire_before * 3 > (self.walltime or 0):
            raise ValueError("Give a walltime of at least three times retire_before, or jobs have no time to work")
        if any(word.startswith("--lifetime") for line in self.worker_extra_args for word in line.split()):
            raise ValueError("Remove --lifetime from worker_extra_args: walltime and retire_before do its work")
        return self
