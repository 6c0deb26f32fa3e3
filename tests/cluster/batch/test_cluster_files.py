import contextlib

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from dasksparc.cluster.batch import job_script, read_config, worker_shape
from dasksparc.cluster.batch.config import ClusterConfig, parse_duration
from dasksparc.errors import InputError

BASE = "system: slurm\ncores: 8\nmemory: 16 GiB\nwalltime: 12:00:00\n"
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("cluster files") / "my cluster.yaml"

    def write_and_read(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read_config(path)

    return write_and_read


def test_values_that_yaml_would_retype_are_read_as_written(read):
    config = read(BASE + "account: 0123\nqueue: no\n")
    assert (config.walltime, config.account, config.queue) == (43200, "0123", "no")


def test_a_walltime_that_another_yaml_reader_made_a_number_is_refused():
    with pytest.raises(InputError, match="unquoted 12:00:00"):
        read_config(yaml.safe_load(BASE))


def test_a_dask_jobqueue_configuration_is_a_cluster_file(read):
    nested = """
jobqueue:
  slurm:
    name: water
    cores: 8
    memory: 16GiB
    walltime: '12:00:00'
    queue: null
    death-timeout: 60
    scheduler-options: {host: login1}
    job-extra: ['#SBATCH --exclusive']
"""
    flat = "job_name: water\ndeath_timeout: 1min\nhost: login1\njob_extra_directives: --exclusive"
    assert read(nested) == read(BASE + flat)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "key: value"),
        (BASE + "acount: x", "Did you mean account"),
        (BASE.replace("cores", "core"), "Did you mean cores"),
        (BASE.replace("slurm", "slrum"), "choose one of slurm"),
        (BASE + "Cores: 4", "line 2 and again on line 5"),
        (BASE + "name: a\njob_name: b", "given twice"),
        (BASE.replace("12:00:00", "12:00"), "12:00:00 or 00:12:00"),
        (BASE.replace("12:00:00", "720"), "with a unit"),
        (BASE.replace("walltime: 12:00:00", ""), "add its limit"),
        (BASE.replace("16 GiB", "16000"), "with its unit"),
        (BASE.replace("16 GiB", "16 MB"), "whole job"),
        (BASE.replace("cores: 8", "cores:8"), "line 2.*space after the colon"),
        (BASE + "job_script_prologue:\n  - a\n\t- b", "line 6 runs on into line 7"),
        (BASE + "job_extra_directives:\n  - #SBATCH -x", "in quotes"),
        (BASE + "processes: 3", "evenly"),
        (BASE + "jobs: 2\nmaximum_jobs: 4", "not both"),
        (BASE + "minimum_jobs: 2", "maximum_jobs of at least 2"),
        (BASE + "project: x", "call it account"),
        (BASE + "retire_before: 5h", "three times"),
        (BASE + "worker_extra_args: [--lifetime, 1h]", "Remove --lifetime"),
        (BASE + "host: 0.0.0.0", "cannot connect"),
        (BASE + "queue: &a [*a]", "not a YAML file"),
        ("jobqueue: {slurm: {cores: 1}, pbs: {cores: 1}}", "2 sections"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_remedy(read, text, message):
    with pytest.raises(InputError, match=f"my cluster.yaml: .*{message}"):
        read(text)


@pytest.mark.parametrize(("text", "size"), [("2GB", 2e9), ("2 gib", 2**31), ("2G", 2**31), ("1.5 TB", 1.5e12)])
def test_memory_is_read_in_its_unit(read, text, size):
    assert read(BASE.replace("16 GiB", text)).memory == size


@pytest.mark.parametrize("address", ["9000", "':9000'"])
def test_a_dashboard_given_only_a_port_stays_on_loopback(read, address):
    assert read(f"{BASE}dashboard_address: {address}").dashboard_address == "127.0.0.1:9000"


def test_the_shape_is_that_of_one_worker_at_full_size(read):
    assert worker_shape(read(BASE + "processes: 2\nmaximum_jobs: 5")) == (10, 4, 8 * 2**30)


@seeded
@given(st.integers(1, 10**6))
def test_every_spelling_of_a_time_means_the_same(minutes):
    hours, rest = divmod(minutes, 60)
    spellings = [f"{hours}:{rest:02}:00", f"{hours // 24}-{hours % 24:02}:{rest:02}:00", f"{minutes} Minutes"]
    spellings += [f"{minutes}m", f"{60 * minutes}s"]
    assert {parse_duration(text) for text in spellings} == {parse_duration(f"{hours}:{rest:02}", "lsf")}
    assert parse_duration(spellings[0]) == 60 * minutes


@seeded
@given(st.data())
def test_case_order_blanks_and_encoding_do_not_change_the_meaning(read, data):
    plain = {"system": "pbs", "cores": "8", "memory": "16GB", "walltime": "2:00:00", "maximum_jobs": "3"}
    blank = st.sampled_from([" ", "\t", "   ", "\N{NO-BREAK SPACE}"])
    lines = ["# Größe", "job_script_prologue:", data.draw(blank) + "- module load X"]
    for key, value in data.draw(st.permutations(list(plain.items()))):
        case = data.draw(st.sampled_from([str.lower, str.upper, str.title]))
        quoted = data.draw(st.sampled_from(["{}", "'{}'", '"{}"', "“{}”", "{}\t# why"])).format(case(value))
        lines += [f"{case(key).replace('_', data.draw(st.sampled_from('_- ')))}:{data.draw(blank)}{quoted}", ""]
    text = data.draw(st.sampled_from(["\n", "\r\n", "\r"])).join(lines)
    encoding = data.draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    assert read(text, encoding) == read_config(plain | {"job_script_prologue": ["module load X"]})


@seeded
@given(st.sampled_from(list(ClusterConfig.model_fields)), st.text("019:-.,[]{}&*!|'\"#%? \t\nmhGB²é", max_size=8))
def test_any_value_gives_a_script_or_an_input_error(read, key, value):
    others = "".join(line for line in BASE.splitlines(keepends=True) if not line.startswith(key))
    with contextlib.suppress(InputError):
        assert "dask_worker" in job_script(read(f"{others}{key}: {value}"))
