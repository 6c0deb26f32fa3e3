"""Reads a cluster file: plain keys, or the `jobqueue: {slurm: ...}` section of a dask-jobqueue configuration."""

import os
import re
from collections.abc import Mapping
from typing import Any

import yaml

from dasksparc.cluster.batch.config import ClusterConfig
from dasksparc.errors import InputError
from dasksparc.text import read_text

ConfigSource = str | os.PathLike[str] | Mapping[str, Any] | ClusterConfig

# Other names that dask-jobqueue has, or had, for a key.
_SYNONYMS = {
    "name": "job_name",
    "extra": "worker_extra_args",
    "env_extra": "job_script_prologue",
    "job_extra": "job_extra_directives",
    "header_skip": "job_directives_skip",
    "security": "tls",
}


def read_config(source: ConfigSource) -> ClusterConfig:
    """The checked content of a cluster file, or of a mapping with the same keys."""
    if isinstance(source, ClusterConfig):
        return source
    if isinstance(source, Mapping):
        return ClusterConfig.of(**_flatten(source))
    text = read_text(source)
    try:
        return ClusterConfig.of(**_flatten(_parse(text)))
    except InputError as error:
        raise InputError(f"{os.fspath(source)}: {error}") from None


def _parse(text: str) -> Any:
    # YAML forbids tabs where editors put them.
    text = text.expandtabs(4)
    try:
        root = yaml.compose(text, yaml.SafeLoader)
        return None if root is None else _value(root)
    except yaml.MarkedYAMLError as error:
        marks = {mark.line + 1 for mark in (error.context_mark, error.problem_mark) if mark}
        raise InputError(
            f"line {' or '.join(map(str, sorted(marks)))} is not YAML ({error.problem}). Write 'key: value' "
            "with a space after the colon, indent alike, and quote a value that holds ': '."
        ) from None
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"this is not a YAML file of keys and values ({str(error).splitlines()[0]}).") from None


def _value(node: yaml.Node) -> Any:
    """Scalars stay text, since YAML's own typing reads 12:00:00 as 43200 and the account 0123 as 83."""
    if isinstance(node, yaml.SequenceNode):
        return [_value(item) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        lines: dict[str, int] = {}
        for key, _ in node.value:
            name, line = _spelling(key.value), key.start_mark.line + 1
            if name in lines:
                raise InputError(f"{name} is given on line {lines[name]} and again on line {line}. Keep one.")
            lines[name] = line
        return {str(key.value): _value(value) for key, value in node.value}
    if isinstance(node, yaml.ScalarNode) and node.style is None:
        if node.start_mark.line != node.end_mark.line:
            raise InputError(
                f"the text on line {node.start_mark.line + 1} runs on into line {node.end_mark.line + 1}. "
                "Write one 'key: value' or '- item' on each line, and indent the items of a list alike."
            )
        if node.value.lower() in ("", "~", "null"):
            return None
        if curly := re.fullmatch("[“‘](.*)[”’]", node.value):
            return curly[1]
    return node.value


def _spelling(key: Any) -> str:
    return re.sub(r"[-\s]+", "_", str(key).strip().lower())


def _entries(section: Any) -> list[tuple[str, Any]]:
    if not isinstance(section, Mapping):
        raise InputError("expected lines of 'key: value', as 'system: slurm', 'cores: 16' and 'memory: 64 GB'.")
    return [(_spelling(key), value) for key, value in section.items() if value is not None]


def _flatten(section: Any) -> dict[str, Any]:
    choices: dict[str, Any] = {}
    pending = _entries(section)
    while pending:
        key, value = pending.pop(0)
        key = _SYNONYMS.get(key, key)
        if key == "jobqueue":
            systems = _entries(value)
            if len(systems) != 1:
                raise InputError(f"jobqueue has {len(systems)} sections. Keep the one for your batch system.")
            pending += [("system", systems[0][0]), *_entries(systems[0][1])]
        elif key == "scheduler_options":
            pending += _entries(value)
        elif key in choices and choices[key] != value:
            raise InputError(f"{key} is given twice, as {choices[key]!r} and as {value!r}. Keep one.")
        elif key in ("cls", "self"):  # these would collide with the arguments of ClusterConfig.of
            raise InputError(f"There is no setting '{key}'.")
        else:
            choices[key] = value
    return choices
