"""A task is one class and one line of the table. Its function, command, store and page follow."""

import json
import pickle
from dataclasses import dataclass
from inspect import signature
from pathlib import Path

import ase.io
import numpy as np
import pytest
from pydantic import Field

import dasksparc
from dasksparc.cli import execute
from dasksparc.events import Step
from dasksparc.settings import Options
from dasksparc.tasks.catalogue import TASKS, Listed
from dasksparc.tasks.stepping.result import TaskResult
from dasksparc.tasks.stepping.task import SteppingTask
from dasksparc.views.findings import Shown
from dasksparc.views.panels import Page

SOFT = {"xc": "lda", "spacing": 0.5, "vacuum": 4.0}
FLAGS = [word for name, value in SOFT.items() for word in (f"--{name}", str(value))]

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")


class PullOptions(Options):
    distance: float = Field(0.05, gt=0, description="Of each step, in Bohr.")
    steps: int = Field(2, ge=1, description="After the first geometry.")


@dataclass(frozen=True, eq=False, repr=False)
class Pulled(TaskResult):
    work: float

    def findings(self):
        return {"work_ha": self.work}


class Pull(SteppingTask):
    """Pull the last atom along x."""

    options = PullOptions
    page = Page("pulling", ("steps",), finding="work",
                show=lambda found, history: Shown(tiles=[("Work done", f"{found['work_ha']:.6f} Ha")]))
    in_lists = several_inputs = True

    def drive(self, surface, options):
        atoms, positions = surface.start(), surface.solver.progress.arrays["start"].copy()
        for _ in range(options.steps + 1):
            surface.visit(positions.copy(), atoms)
            positions[-1, 0] += options.distance

    def result(self, surface, shared):
        return Pulled(**shared, work=shared["steps"][-1].free_energy - shared["steps"][0].free_energy)

    def summary(self, result):
        return f"The work is {result.work:.6f} Ha"


@pytest.fixture(autouse=True)
def listed(monkeypatch, tmp_path, aligned):
    monkeypatch.setitem(TASKS, "pull", Listed(f"{__name__}:Pull", "Stretch a bond."))
    monkeypatch.chdir(tmp_path)
    aligned.write("h2.xyz")


def test_its_function_gives_the_work_of_the_forces_alone_and_in_a_list(aligned, client):
    assert list(signature(dasksparc.pull).parameters) == ["atoms", "distance", "steps", "fix", "trajectory", "keywords"]
    assert pickle.loads(pickle.dumps(dasksparc.pull)) is dasksparc.pull
    with pytest.raises(dasksparc.InputError, match="distance"):
        dasksparc.pull(aligned, distance=-1)

    pulled = dasksparc.pull(aligned, steps=1, fix=[0], client=client, **SOFT)
    assert pulled.converged and pulled.task == "pull"
    assert pulled.work == pytest.approx(0.05 * np.mean([step.largest_force for step in pulled.steps]), rel=0.05)
    assert f"{pulled.work:.6f} Ha" in pulled.plot().html

    [row] = dasksparc.run_many([aligned], "pull", steps=1, fix=[0], client=client, **SOFT)
    assert row["work_ha"] == pytest.approx(pulled.work, abs=1e-6)


def test_its_command_has_help_and_flags_and_writes_its_files(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    assert execute(["--help"]) == 0 and "Stretch a bond." in capsys.readouterr().out
    assert execute(["pull", "--help"]) == 0 and "Of each step, in Bohr." in capsys.readouterr().out

    assert execute(["pull", "h2.xyz", *FLAGS, "--distance", "0.1", "--steps", "1", "--json", "p.json"]) == 0
    written = json.loads(Path("p.json").read_text())
    assert (written["task"], written["options"]) == ("pull", {"distance": 0.1, "steps": 1})
    assert f"The work is {written['work_ha']:.6f} Ha" in capsys.readouterr().out
    assert len(ase.io.read("h2.pull.extxyz", ":")) == 2


def test_its_store_resumes_and_has_a_page(aligned, client, capsys):
    part = dasksparc.pull(aligned, checkpoint="s", callback=lambda event: isinstance(event, Step), client=client,
                          **SOFT)
    assert not part.converged and len(part.steps) == 1
    with pytest.raises(dasksparc.InputError, match="differs in distance"):
        dasksparc.pull(aligned, distance=0.1, checkpoint="s", client=client, **SOFT)

    assert execute(["resume", "s", "--steps", "3"]) == 0
    said = capsys.readouterr().out
    assert "Step 0" not in said and "Step 3" in said

    whole = dasksparc.resume("s")
    assert isinstance(whole, Pulled) and len(whole.steps) == 4 and whole.final.scf_iterations == 0
    assert execute(["report", "s"]) == 0
    page = Path("s.html").read_text()
    assert "pulling" in page and f"{whole.work:.6f} Ha" in page
