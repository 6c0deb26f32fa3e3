"""Imports point downward only."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import dasksparc
from dasksparc.tasks.catalogue import TASKS

PACKAGE = Path(dasksparc.__file__).parent
# Each part imports only from those before it, so no two import each other.
LAYERS = [
    "version", "errors", "text", "outputs", "threads", "neighbours", "events", "functionals", "solvents", "settings",
    "tasks.catalogue",  # the table alone, which loads a task when that is asked for by name
    "pseudo", "inputs",
    "physics.__init__", "physics.kernels", "physics.grid", "physics.ions", "physics.orbitals", "physics.exchange",
    "physics.solvation", "physics.model", "physics.terms", "physics.response", "physics.analysis", "physics.motion",
    "cluster", "graphs",
    "scf", "views", "result", "checkpoint", "tasks",
    "api", "cli", "__init__", "__main__",  # they talk to people
]
HEIGHT = {part: height for height, part in enumerate(LAYERS)}
PHYSICS = LAYERS[LAYERS.index("pseudo") : LAYERS.index("cluster")]
DASK = {"dask", "distributed", "dask_jobqueue"}


def imports(node, package):
    """Each module that code imports, also on first use and for its types alone."""
    match node:
        case ast.Import(names=names):
            yield from (alias.name for alias in names)
        case ast.ImportFrom(module=module, names=names, level=level):
            source = resolve_name("." * level + (module or ""), package)
            yield from (f"{source}.{alias.name}" for alias in names)
        case ast.Call(func=ast.Name(id="import_module"), args=[ast.Constant(value=name)]):
            yield name
        case ast.Assign(targets=[ast.Name(id="_HOMES")], value=table):  # what a package's __getattr__ loads
            yield from (f"dasksparc.{home}" for home in ast.literal_eval(table).values())
    for child in ast.iter_child_nodes(node):
        yield from imports(child, package)


def layer_of(parts):
    two = ".".join(parts[:2]).removesuffix(".py")
    return two if parts[0] == "physics" or two in HEIGHT else parts[0].removesuffix(".py")


def height_of(name):
    """A name that comes from the top of the package may come from any layer."""
    return HEIGHT.get(layer_of([*name.split("."), "__init__"][1:]), HEIGHT["__init__"])


@pytest.fixture(scope="module")
def edges():
    """(file, its layer, what it imports)"""
    found = []
    for path in sorted(PACKAGE.rglob("*.py")):
        file = path.relative_to(PACKAGE)
        height = HEIGHT[layer_of(file.parts)]
        names = imports(ast.parse(path.read_bytes()), ".".join(("dasksparc", *file.parent.parts)))
        found += [(file.as_posix(), height, name) for name in names]
    return found


def test_every_part_of_the_package_has_a_layer():
    assert {layer_of(path.relative_to(PACKAGE).parts) for path in PACKAGE.rglob("*.py")} == set(HEIGHT)


def test_imports_point_downward(edges):
    assert [(file, name) for file, height, name in edges
            if name.split(".")[0] == "dasksparc" and height_of(name) > height] == []


def test_no_modules_import_each_other_in_a_circle(edges):
    def module(file):
        return f"dasksparc/{file}".removesuffix(".py").removesuffix("/__init__").replace("/", ".")

    needs = {module(path.relative_to(PACKAGE).as_posix()): set() for path in PACKAGE.rglob("*.py")}
    for file, _, name in edges:
        if name.split(".")[0] == "dasksparc":
            needs[module(file)].add(name if name in needs else name.rpartition(".")[0])
    assert len(list(TopologicalSorter(needs).static_order())) == len(needs)  # a CycleError names the circle


def test_only_the_list_of_terms_names_one(edges):
    shared = tuple(f"dasksparc.physics.terms.{name}." for name in ("interface", "catalogue", "variables"))
    assert [(file, name) for file, _, name in edges
            if name.startswith("dasksparc.physics.terms.") and not name.startswith(shared)
            and not file.startswith("physics/terms/")] == []


def test_no_module_imports_a_task_but_through_the_table(edges):
    homes = tuple(f"{listed.home.partition(':')[0]}." for listed in TASKS.values())
    assert [(file, name) for file, _, name in edges if name.startswith(homes) and not file.startswith("tasks/")] == []


def test_no_module_tests_a_tasks_name():
    assert [(path.name, test.lineno) for path in PACKAGE.rglob("*.py")
            for test in ast.walk(ast.parse(path.read_bytes())) if isinstance(test, ast.Compare | ast.MatchValue)
            for node in ast.walk(test) if isinstance(node, ast.Constant) and node.value in TASKS] == []


def test_dask_is_imported_only_above_the_physics(edges):
    assert min(height for _, height, name in edges if name.split(".")[0] in DASK) > HEIGHT["physics.motion"]


def test_only_kernels_import_numba(edges):
    users = {layer_of(file.split("/")) for file, _, name in edges if name.split(".")[0] in ("numba", "llvmlite")}
    assert users == {"physics.kernels"}


def test_kernels_and_physics_load_without_dask():
    modules = [f"dasksparc.{part}.{path.stem}" for part in PHYSICS
               for path in PACKAGE.joinpath(*part.split(".")).glob("[!_]*.py")]
    code = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "dasksparc.physics.orbitals.hamiltonian" in loaded
    assert not loaded & DASK


def test_no_class_name_is_defined_twice():
    names = Counter(node.name for path in PACKAGE.rglob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))
                    if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
