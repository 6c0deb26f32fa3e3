"""Imports point downward only."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import dasksparc

PACKAGE = Path(dasksparc.__file__).parent
LAYERS = [
    {"errors", "events", "settings", "text", "version"},  # words that every layer shares
    {"kernels"},
    {"physics", "pseudo", "inputs", "result"},  # plain arrays
    {"parallel", "checkpoint", "batch"},  # who holds which chunk
    {"drivers", "motion", "api"},
    {"cli", "calculator", "views", "__init__", "__main__"},  # they talk to people
]
HEIGHT = {part: height for height, parts in enumerate(LAYERS) for part in parts}
DASK = {"dask", "distributed", "dask_jobqueue"}

# The importing file, what it may import from above, and whether that must wait until it is used.
EXCEPTIONS = [
    ("api.py", "dasksparc.views", False),  # every run offers a live page
    ("result.py", "dasksparc.views.notebook", True),  # a result shows itself in a notebook
    ("checkpoint/__init__.py", "dasksparc.drivers.snapshot", True),  # a snapshot is made of the drivers' types
]


def imports(node, package, lazy=False):
    """Each module that code imports when it runs, and whether that happens only on use."""
    match node:
        case ast.If(test=ast.Name(id="TYPE_CHECKING")):
            return
        case ast.Import(names=names):
            yield from ((alias.name, lazy) for alias in names)
        case ast.ImportFrom(module=module, names=names, level=level):
            source = resolve_name("." * level + (module or ""), package)
            yield from ((f"{source}.{alias.name}", lazy) for alias in names)
        case ast.Call(func=ast.Name(id="import_module"), args=[ast.Constant(value=name)]):
            yield name, lazy
        case ast.Assign(targets=[ast.Name(id="_HOMES")], value=table):  # what a package's __getattr__ loads
            yield from ((f"dasksparc.{home}", True) for home in ast.literal_eval(table).values())
    for child in ast.iter_child_nodes(node):
        yield from imports(child, package, lazy or isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef))


def height_of(name):
    """A name that comes from the top of the package may come from any layer."""
    return HEIGHT.get([*name.split("."), "__init__"][1], HEIGHT["__init__"])


@pytest.fixture(scope="module")
def edges():
    """(file, its layer, what it imports, whether lazily)"""
    found = []
    for path in sorted(PACKAGE.rglob("*.py")):
        file = path.relative_to(PACKAGE)
        height = HEIGHT[file.parts[0].removesuffix(".py")]
        names = imports(ast.parse(path.read_bytes()), ".".join(("dasksparc", *file.parent.parts)))
        found += [(file.as_posix(), height, name, lazy) for name, lazy in names]
    return found


def test_every_part_of_the_package_has_a_layer():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")} == set(HEIGHT)


def test_imports_point_downward_but_for_the_known_exceptions(edges):
    upward = set()
    for file, height, name, lazy in edges:
        if name.split(".")[0] == "dasksparc" and height_of(name) > height:
            excuses = (e for e in EXCEPTIONS if e[0] == file and f"{name}.".startswith(f"{e[1]}.") and lazy >= e[2])
            upward.add(next(excuses, (file, name, lazy)))
    assert upward == set(EXCEPTIONS)


def test_dask_is_imported_only_above_the_physics(edges):
    assert min(height for _, height, name, _ in edges if name.split(".")[0] in DASK) > HEIGHT["physics"]


def test_only_kernels_import_numba(edges):
    users = {file.split("/")[0] for file, _, name, _ in edges if name.split(".")[0] in ("numba", "llvmlite")}
    assert users == {"kernels"}


def test_kernels_and_physics_load_without_dask():
    modules = [f"dasksparc.{part}.{path.stem}" for part in ("kernels", "physics", "pseudo")
               for path in (PACKAGE / part).glob("[!_]*.py")]
    code = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "dasksparc.physics.hamiltonian" in loaded
    assert not loaded & DASK
