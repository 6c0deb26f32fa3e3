import os
import subprocess
import sys

import pytest

from dasksparc.errors import DaskSparcError
from dasksparc.physics.kernels import compiler

CHILD = """
import sys, numpy as np
from dasksparc.physics.kernels.density import add_density
density = np.zeros(2)
add_density(density, np.array([[1.0, 3.0]]), np.array([2.0]))
print(*density, "numba.np.linalg" in sys.modules)
"""


def test_a_cached_kernel_runs_without_numbas_compiler_and_a_damaged_one_is_made_anew(tmp_path):
    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", CHILD], env=environment, text=True).strip()

    assert run() == "2.0 18.0 True"
    assert run() == "2.0 18.0 False"
    [file] = tmp_path.rglob("*.nbc")
    file.write_bytes(file.read_bytes()[:-1])
    assert run() == "2.0 18.0 True"


def test_without_numbas_cache_a_kernel_is_compiled_in_each_process(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "numba.core.caching", None)
        patch.setattr(compiler, "_cache_class", compiler._cache_class.__wrapped__)
        square = compiler.kernel(lambda x: x * x)
    assert square(3) == 9 and square.stats.cache_path is None


def test_without_its_means_of_writing_llvm_the_error_names_the_version_that_works():
    @compiler.instructions
    def lost(_, x):
        return x(x), lambda context, builder, signature, arguments: context.renamed_since

    with pytest.raises(DaskSparcError, match=r"With numba \d.*renamed_since.*numba 0.68 works"):
        compiler.kernel(lambda x: lost(x))(1.0)
