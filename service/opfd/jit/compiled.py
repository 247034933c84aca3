"""The decorators that compile kernels, and the cache of their machine code.

Numba's own cache goes stale when a kernel and its caller are in different files and only the kernel changes. It also
cannot be read from a read-only folder. opfd's cache is therefore a folder named after a hash of all kernel files. If
the folder cannot be written or a file in it is damaged, the only cost is the time to compile again.
"""

import contextlib
import gc
import hashlib
import os
import pickle
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from filelock import FileLock
from numba.core import caching, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import overload, register_jitable

from opfd.jit.compilers import OfKernel, OfSubroutine, OfVectorLoop

Function = TypeVar("Function", bound=Callable[..., Any])

# "nnan" and "ninf" are left out, because missing limits are infinite, and a diverged step must show as NaN.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}
_SUBROUTINE: dict[str, Any] = _OPTIONS | {"no_cfunc_wrapper": True, "pipeline_class": OfSubroutine}
_IN_PLACE: dict[str, Any] = _SUBROUTINE | {"_nrt": False}
_IMPLEMENTATIONS: dict[Any, dict[type, Any]] = {}

_PACKAGE = Path(__file__).parents[1]
_HAS_KERNELS = re.compile(rb"^@(?:kernel|in_place|vectorised|subroutine|inlined|formula|implements)", re.MULTILINE)
_IMPORT = re.compile(rb"^from opfd\.([\w.]+) import", re.MULTILINE)


def _kernel_sources() -> dict[Path, bytes]:
    """Return the source of every file that defines a kernel, and of every file that those import from, recursively."""
    texts = {path: path.read_bytes() for path in _PACKAGE.rglob("*.py")}
    found = [path for path, text in texts.items() if _HAS_KERNELS.search(text)]
    for path in found:
        imported = {_PACKAGE / f"{name.decode().replace('.', '/')}.py" for name in _IMPORT.findall(texts[path])}
        found += imported.intersection(texts).difference(found)
    return {path: texts[path] for path in sorted(found)}


def _cache_folder() -> Path:
    """Return the cache folder for this Python, Numba, CPU and kernel source."""
    # The platform, the CPU's name and its features, after NUMBA_CPU_NAME and NUMBA_CPU_FEATURES. Numba looks up each
    # kernel by these, so a folder that is complete for one CPU would be of no use to another.
    processor = cpu_target.target_context.codegen().magic_tuple()
    digest = hashlib.sha256(f"{sys.version_info[:2]} {numba.__version__} {processor}".encode())
    digest.update(b"".join(_kernel_sources().values()))
    root = os.environ.get("OPFD_CACHE_DIR") or platformdirs.user_cache_dir("opfd")
    return Path(root) / f"kernels-{digest.hexdigest()[:16]}"


CACHE_FOLDER = _cache_folder()
BALANCED, UNBALANCED = "complete", "complete-unbalanced"  # marker files: all kernels of that network model are cached

while_compiling: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext
"""A context that is entered while the unbalanced model's kernels compile. A process may set it to report the wait."""


class _Locator(caching.UserProvidedCacheLocator):  # type: ignore[misc]
    """Points Numba's cache at CACHE_FOLDER."""

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator":
        return cls(py_func, py_file)

    def __init__(self, py_func: Any, py_file: str) -> None:
        self._lineno = py_func.__code__.co_firstlineno

    def get_cache_path(self) -> str:
        return str(CACHE_FOLDER)

    def get_source_stamp(self) -> str:
        return CACHE_FOLDER.name


class _Storage(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)


def _intact_content(path: Path) -> bytes | None:
    """Return a cache file's content, or None if the file is unreadable or fails its checksum."""
    try:
        return zlib.decompress(path.read_bytes())
    except (OSError, zlib.error):
        return None


class _KernelFile:
    """The cache file with one kernel's compiled versions.

    It has a checksum, because machine code that a power cut has damaged must never be run.
    """

    def __init__(self, name: str) -> None:
        self._path = CACHE_FOLDER / f"{name}.kernel"

    def load(self, key: Any) -> Any:
        return self._versions().get(key)

    def save(self, key: Any, version: Any) -> None:
        draft = self._path.with_suffix(f".{os.urandom(8).hex()}")
        try:
            draft.write_bytes(zlib.compress(serialize.dumps(self._versions() | {key: version}), level=0))
            draft.replace(self._path)
        finally:
            draft.unlink(missing_ok=True)

    def _versions(self) -> dict[Any, Any]:
        content = _intact_content(self._path)
        return pickle.loads(content) if content else {}


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's function cache, changed to use a `_KernelFile` and to ignore a failure to write it."""

    _impl_class = _Storage

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _KernelFile(f"{function.__module__}.{self._impl.filename_base}")

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """Suspend NUMBA_DISABLE_JIT, because the kernels use LLVM intrinsics and cannot run as plain Python."""
    with global_compiler_lock:
        numba.config.reload_config()  # otherwise the compiler could reload the config later and undo the next line
        before, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = before


def _in_turn(function: Any, compile_or_load: Callable[[Any], Any], signature: Any) -> Any:
    """Compile or load one version of a kernel under a file lock, so that processes do not compile it twice."""
    version = zlib.crc32(f"{function.__module__} {function.__name__} {signature}".encode())
    with contextlib.ExitStack() as held:
        if not all(os.path.exists(CACHE_FOLDER / part) for part in (BALANCED, UNBALANCED)):
            with contextlib.suppress(OSError):
                held.enter_context(FileLock(CACHE_FOLDER / f"{version:x}.lock"))
        with _jit_enabled():
            return compile_or_load(signature)


@_jit_enabled()
def _entry(function: Function, **options: Any) -> Function:
    """Wrap a function as a kernel that Python can call, using opfd's cache."""
    dispatcher = numba.njit(**_OPTIONS, no_cfunc_wrapper=True, pipeline_class=OfKernel, **options)(function)
    dispatcher._cache, dispatcher.compile = _Cache(function), partial(_in_turn, function, dispatcher.compile)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    return _entry(function)


def in_place_kernel(function: Function) -> Function:
    """Compile a kernel that allocates no array, and so needs no reference counting for the arrays that it is given."""
    return _entry(function, _nrt=False)


def subroutine(function: Function) -> Function:
    """Compile a function that only compiled code calls. It may allocate arrays."""
    return cast(Function, register_jitable(**_SUBROUTINE)(function))


def in_place(function: Function) -> Function:
    """Compile a subroutine that allocates no array."""
    return cast(Function, register_jitable(**_IN_PLACE)(function))


def vectorised(function: Function) -> Function:
    """Compile a subroutine that allocates no array, with SIMD instructions for its loops over plain arrays."""
    return cast(Function, register_jitable(**_IN_PLACE | {"pipeline_class": OfVectorLoop})(function))


@_jit_enabled()
def inlined(function: Function) -> Function:
    """Inline a short function that mostly calls others into its caller.

    Each level of calls compiles everything below it once more, and an inlined function adds no level.
    """
    return cast(Function, numba.njit(inline="always")(function))


def formula(function: Function) -> Function:
    """Compile a few lines of arithmetic directly into each caller."""
    return cast(Function, register_jitable(**_IN_PLACE, forceinline=True)(function))


def _network_class(model_type: Any) -> type:
    return cast(type, model_type.field("network").of.instance_class)


def by_network_model(declared: Function) -> Function:
    """Declare a subroutine that each network model implements. Its callers are compiled once for each model."""
    versions: dict[type, Any] = {}

    def choose(model: Any, *_: Any) -> Any:
        return versions[_network_class(model)]

    overload(declared, jit_options=_IN_PLACE, strict=False)(choose)
    _IMPLEMENTATIONS[declared] = versions
    return declared


def implements(declared: Function, network: type) -> Callable[[Function], Function]:
    """Register one network model's version of a `by_network_model` subroutine. It must not allocate arrays."""

    def register(function: Function) -> Function:
        _IMPLEMENTATIONS[declared][network] = function
        return declared

    return register


def _damaged_files() -> list[Path]:
    return [path for path in CACHE_FOLDER.glob("*.kernel") if _intact_content(path) is None]


def cache_is_complete(part: str = BALANCED) -> bool:
    """Tell whether the cache has all kernels of a network model, and no damaged file."""
    return os.path.exists(CACHE_FOLDER / part) and not _damaged_files()


def _resume_collecting() -> None:
    """Turn the garbage collector back on, with all existing objects moved to the oldest generation.

    Compiling creates a million objects, which would take seconds to scan.
    """
    if not gc.get_freeze_count():
        gc.freeze()
        gc.unfreeze()
    gc.enable()


@contextlib.contextmanager
def filling_cache(part: str = BALANCED) -> Iterator[None]:
    """Wrap the first calls of a model's kernels, so that one process compiles them and the others wait for it."""
    with contextlib.ExitStack() as held:
        if not cache_is_complete(part):
            if part == UNBALANCED:
                held.enter_context(while_compiling())
            with contextlib.suppress(OSError):
                CACHE_FOLDER.mkdir(parents=True, exist_ok=True)
                held.enter_context(FileLock(CACHE_FOLDER / f"{part}.lock"))
                for path in _damaged_files():
                    for stale in (BALANCED, UNBALANCED, path.name):
                        (CACHE_FOLDER / stale).unlink(missing_ok=True)
        if gc.isenabled():
            gc.disable()
            held.callback(_resume_collecting)
        yield
        with contextlib.suppress(OSError):
            (CACHE_FOLDER / part).touch(exist_ok=False)
