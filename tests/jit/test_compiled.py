"""The cache of machine code, on a kernel that compiles in a moment."""

import pytest

from opfd.jit import compiled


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
