"""How kernels are compiled and cached, on kernels that compile in a moment."""

import subprocess
import sys

import numba
import pytest

from opfd.jit import compiled
from tests.support.service import environment

FOLDER_ON_ANOTHER_MACHINE = """
import sys
import llvmlite.binding as llvm
llvm.get_host_cpu_name = lambda: sys.argv[1]
llvm.get_host_cpu_features = lambda: llvm.FeatureMap(avx2=sys.argv[2] == "True")
from opfd.jit.compiled import CACHE_FOLDER
print(CACHE_FOLDER)
"""


def thrice(x):
    return 3 * x


def has_to_compile(argument=2):
    """Does what a new process does at its start."""
    kernel = compiled.kernel(thrice)
    with compiled.filling_cache():
        assert kernel(argument) == 3 * argument
    return bool(kernel.stats.cache_misses)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "CACHE_FOLDER", tmp_path / "kernels")
    return compiled.CACHE_FOLDER


def test_each_version_of_a_kernel_is_compiled_once():
    assert [has_to_compile(argument) for argument in (2, 0.5, 2, 0.5)] == [True, True, False, False]


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-100], lambda data: data[:1000] + bytes(512) + data[1512:]],
    ids=["empty", "truncated", "a block of zeros"],
)
def test_a_damaged_file_is_compiled_anew_and_mended(folder, damage):
    assert has_to_compile()
    (file,) = folder.glob("*.kernel")
    file.write_bytes(damage(file.read_bytes()))
    assert not compiled.cache_is_complete()
    assert has_to_compile()
    assert compiled.cache_is_complete()
    assert not has_to_compile()


def test_a_folder_that_cannot_be_made_costs_only_the_compiling(folder):
    folder.write_text("a file is in the way")
    assert has_to_compile()
    assert not compiled.cache_is_complete()


def folder_on(cpu="haswell", avx2=True, **variables):
    """The cache's folder on a machine with this CPU, when these are Numba's only variables."""
    others = {name: value for name, value in environment().items() if not name.startswith("NUMBA_")}
    command = [sys.executable, "-c", FOLDER_ON_ANOTHER_MACHINE, cpu, str(avx2)]
    return subprocess.check_output(command, env=others | variables, text=True)


def test_the_folder_depends_on_the_name_and_the_features_that_numba_compiles_for():
    native, without_avx2 = folder_on(), folder_on(avx2=False)
    assert len({native, without_avx2, folder_on("skylake")}) == 3
    assert folder_on("skylake", NUMBA_CPU_NAME="haswell") == native
    assert folder_on(NUMBA_CPU_FEATURES="-avx2") == folder_on(NUMBA_ENABLE_AVX="0") == without_avx2


@pytest.mark.parametrize(
    ("variables", "is_found"),
    [
        ({"NUMBA_CPU_NAME": "generic"}, True),
        ({"NUMBA_CPU_NAME": "x86-64-v2", "NUMBA_CPU_FEATURES": ""}, True),
        ({"NUMBA_CPU_NAME": "x86-64-v2"}, False),
    ],
    ids=["generic", "a name and no features, as in the image", "a name with the machine's features"],
)
def test_another_machine_finds_the_folder_only_if_the_features_are_fixed(variables, is_found):
    assert (folder_on(**variables) == folder_on("nehalem", avx2=False, **variables)) == is_found


def test_a_kernel_is_compiled_while_the_jit_is_disabled_for_other_code(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("NUMBA_DISABLE_JIT", "1")
        inner, outer = compiled.in_place(lambda x: 3 * x), compiled.inlined(lambda x: x + 1)
        kernel = compiled.kernel(lambda x: outer(inner(x)))
        answer, other = kernel(2), numba.njit(thrice)
    numba.config.reload_config()
    assert (answer, len(kernel.signatures)) == (7, 1)
    assert other is thrice
