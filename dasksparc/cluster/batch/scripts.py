"""The script of one job. dask-jobqueue knows each system's directives and the worker's command line."""

import math
import os
import re
import shlex
import sys
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest import mock

from distributed.comm import parse_address

from dasksparc.cluster.batch.config import NATIVE_KEYS, ClusterConfig
from dasksparc.cluster.batch.reader import ConfigSource, read_config
from dasksparc.cluster.connection import LOOPBACK
from dasksparc.cluster.keyed import KEY_FILE, PROTOCOL, SCHEDULER_HOST
from dasksparc.cluster.processes import ONE_THREAD
from dasksparc.cluster.quiet import WORKER_CONFIG
from dasksparc.errors import InputError

_JOB_CLASSES = {"slurm": "SLURMJob", "pbs": "PBSJob", "sge": "SGEJob", "lsf": "LSFJob", "local": "LocalJob"}

# dask-jobqueue's own log directives are unquoted, and name the file differently on each system.
_LOG_DIRECTIVES = {
    "slurm": ["-o {}"],
    "pbs": ["-j oe", "-o {}"],
    "sge": ["-S /bin/bash", "-o {}"],  # Grid Engine ignores the shebang
    "lsf": ["-o {}"],
    "local": [],
}


def worker_shape(config: ConfigSource) -> tuple[int, int, int]:
    """The number of workers at full size, and the threads and bytes of each. Submits nothing."""
    config = read_config(config)
    workers = config.job_limits[1] * config.processes
    return workers, config.cores // config.processes, config.memory // config.processes


def job_script(config: ConfigSource) -> str:
    """What would be submitted, with capitals for what is only known then. Submits and writes nothing."""
    config = read_config(config)
    return render(config, f"{config.job_name}-ID", f"{protocol(config)}://SCHEDULER:PORT", Path("CREDENTIALS"))


def protocol(config: ClusterConfig) -> str:
    return "tls" if config.tls else PROTOCOL


def expand(path: str) -> Path:
    return Path(os.path.expandvars(os.path.expanduser(path))).absolute()


def log_file(config: ClusterConfig, name: str) -> Path:
    return expand(config.log_directory) / f"{name}.log"


def render(config: ClusterConfig, name: str, scheduler: str, credentials: Path) -> str:
    """The script of the job whose workers are called `name`, or `name-0`, `name-1`... if it has several."""
    arguments = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0", "--preload", "dasksparc.cluster.http"]
    if config.scheduler_host in (LOOPBACK, "localhost") and not config.interface:
        arguments += ["--host", LOOPBACK]  # else a worker listens on every interface
    directives, prologue = _logging(config, str(log_file(config, name)))
    prologue += _exports()
    if config.tls:
        certificate, key = (shlex.quote(str(credentials / file)) for file in ("certificate.pem", "key.pem"))
        arguments += ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]
    else:
        host = parse_address(scheduler)[1].rpartition(":")[0].strip("[]")
        prologue.append(f"export {KEY_FILE}={shlex.quote(str(credentials / 'key'))} {SCHEDULER_HOST}={host}")
        arguments += ["--preload", "dasksparc.cluster.keyed", "--preload-nanny", "dasksparc.cluster.keyed"]
    try:
        job = _job_class(config.system)(
            scheduler,
            name=name,
            job_name=config.job_name,
            cores=config.cores,
            memory=config.memory,
            processes=config.processes,
            walltime=_walltime(config),
            protocol=protocol(config),
            interface=config.interface or "",  # None would take Dask's configured one, unlike the scheduler
            death_timeout=math.ceil(config.death_timeout),
            python=_python(config.python or sys.executable),
            local_directory=config.local_directory and _shell_word(config.local_directory),
            job_script_prologue=[*prologue, *config.job_script_prologue],
            job_extra_directives=[*directives, *config.job_extra_directives],
            job_directives_skip=config.job_directives_skip,
            worker_extra_args=[*arguments, *config.worker_extra_args],
            **{key: getattr(config, key) for key in NATIVE_KEYS if getattr(config, key) is not None},
        )
        if config.system == "lsf":
            job.job_header = _with_reservation(job.job_header, config)
        return job.job_script()
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(
            f"dask-jobqueue cannot write a {config.system} job from these settings: {error!r}. Check the "
            f"cluster file, and the section jobqueue.{config.system} in ~/.config/dask if you have one."
        ) from error


@cache
def _job_class(system: str) -> Any:
    # Importing dask-jobqueue makes Ctrl-C exit silently with code 0, and for that reason fails outside the main thread.
    with mock.patch("signal.signal"):
        return getattr(import_module(f"dask_jobqueue.{system}"), _JOB_CLASSES[system])


def _exports() -> list[str]:
    """One BLAS thread in a task, and the settings that the workers of `--workers` have."""
    lines = ["export " + " ".join(f"{name}={value}" for name, value in ONE_THREAD.items())]
    for key, value in WORKER_CONFIG.items():
        lines.append(f"export DASK_{key.upper().replace('.', '__').replace('-', '_')}={value}")
    return lines


def _logging(config: ClusterConfig, log: str) -> tuple[list[str], list[str]]:
    """The directives and the commands that send a job's output to its log.

    Directives are no shell, and each system reads quotes, %, # and : its own way. Only Slurm's way is tested, so
    elsewhere the script opens such a log itself, which then lacks the system's own remarks.
    """
    word, commands = f'"{log}"' if " " in log else log, []
    if not re.fullmatch(r"[\w@+=./ -]+", log):
        if config.system == "slurm" and not re.search(r"[\\\n]", log):
            word = '"{}"'.format(log.replace("%", "%%").replace('"', r"\""))
        else:
            word, commands = "/dev/null", [f"exec >>{shlex.quote(log)} 2>&1"]
    kept = [line for line in _LOG_DIRECTIVES[config.system] if not set(line.split()) & set(config.job_directives_skip)]
    return [line.format(word) for line in kept], commands if "-o {}" in kept else []


def _with_reservation(header: str, config: ClusterConfig) -> str:
    """-M only limits a job's memory. Without rusage, LSF may start it on a node that has none to spare."""
    if any("rusage" in line for line in (*config.job_extra_directives, *config.job_directives_skip)):
        return header
    return re.sub(r"(?m)^#BSUB -M (\d+)$", r'\g<0>\n#BSUB -R "rusage[mem=\1]"', header, count=1)


def _python(command: str) -> str:
    """A file is one word. Anything else is a command line, such as `apptainer exec image python`."""
    return shlex.quote(command) if os.path.isfile(command) else command


def _shell_word(path: str) -> str:
    """One word, in which $TMPDIR and ~ are left for the node to expand."""
    if re.fullmatch(r"[\w@%+=:,./~-]+", path):
        return path
    escaped = re.sub(r'["`\\]|\$(?![\w{])', r"\\\g<0>", path)
    return '"{}"'.format(re.sub("^~/", "$HOME/", escaped))


def _walltime(config: ClusterConfig) -> str | None:
    if config.walltime is None:
        return None
    if config.system == "lsf":
        return "{:02}:{:02}".format(*divmod(math.ceil(config.walltime / 60), 60))
    minutes, seconds = divmod(math.ceil(config.walltime), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
