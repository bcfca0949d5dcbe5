"""Kernels: numba functions that have one signature, are cached on disk and release the GIL.

A kernel's signature is read from its annotations (see `array_types.py`). So all kernels can be
compiled before any data is seen, and numba is imported only when one is first needed. Kernels
seldom allocate, which keeps compilation short: callers pass the arrays to fill. Any other array may
be read-only, and is not copied.
"""

import functools
import hashlib
import importlib
import inspect
import pkgutil
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Flag, auto
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, Generic, ParamSpec, TypeVar, get_args, get_type_hints

import numpy as np

from daskmaxent.util.intrinsics import register_intrinsics
from daskmaxent.util.pinning import numba_type, register_unpin

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = "daskmaxent"
_OPTIONS = {"error_model": "numpy"}
_HELPER_OPTIONS: Any = {**_OPTIONS, "forceinline": True, "_nrt": False}
"""`_nrt=False` spares each call from counting references, as `register_jitable` documents."""
_MAX_INTERPRETED_BYTES = 2000
"""Python scores this much text in a small part of the time that numba takes to start."""
_kernels: list["Kernel[..., Any]"] = []
_unregistered_helpers: list[Callable[..., Any]] = []
_lock = threading.RLock()
_announcers: list[Callable[[], None]] = [lambda: None]
"""The last of these tells the user when a kernel has to be compiled at its first call."""


class KernelUse(Flag):
    """The work before which a kernel is loaded."""

    ON_DEMAND = 0
    """The kernel is loaded at its first call."""
    TRAINING = auto()
    SCORING = auto()
    BOTH = TRAINING | SCORING
    RARELY = auto()
    """Add this if only some flags need the kernel. It is then not loaded in the background."""


class Kernel(Generic[P, R]):
    """A function that is loaded from the disk cache, or compiled, no later than its first call."""

    def __init__(self, function: Callable[P, R], use: KernelUse, options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self.use = use
        self.fast_call: Callable[..., R] = self._interpret_or_load
        """Calls the kernel on a short text. The first calls do not wait for numba, and later ones
        skip its check of the arguments' types, so those must be exact."""
        self._function = function
        self._options = options
        self._dispatcher: Any = None
        self._interpreted_bytes = 0
        _kernels.append(self)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        if self._dispatcher is None:
            self.load(_announcers[-1])
        try:
            return self._dispatcher(*args, **kwargs)
        except TypeError:  # numba refuses a read-only array, and does so before the kernel runs.
            return self._dispatcher(*map(as_writable, args), **kwargs)

    def _interpret_or_load(self, *args: Any) -> R:
        # A call without any text costs about as much as one word.
        self._interpreted_bytes += 8 + sum(len(arg) for arg in args if type(arg) is bytes)
        call: Any = self if self._interpreted_bytes > _MAX_INTERPRETED_BYTES else self.interpreted
        return call(*args)

    def interpreted(self, *args: P.args, **kwargs: P.kwargs) -> R:
        with np.errstate(all="ignore"):  # Integers wrap, as they do when compiled.
            result = self._function(*args, **kwargs)
        return _as_python(result)  # type: ignore[no-any-return]

    def load(self, on_compile: Callable[[], None] = lambda: None) -> None:
        with _lock:
            if self._dispatcher is not None:
                return
            from numba.extending import register_jitable

            from daskmaxent.util.kernel_cache import load_or_compile

            if not any(other._dispatcher for other in _kernels):  # This is the first to load.
                register_intrinsics(_HELPER_OPTIONS)
                register_unpin(_HELPER_OPTIONS)
            while _unregistered_helpers:
                register_jitable(**_HELPER_OPTIONS)(_unregistered_helpers.pop())
            hints = get_type_hints(self._function, include_extras=True)
            signature = tuple(numba_type(hints[name]) for name in hints if name != "return")
            options = self._options | _OPTIONS
            # numba notices changes only in the kernel's file. But it names its cache files after
            # `__qualname__`, so a fingerprint there makes it notice all others too.
            fingerprint = _fingerprint(self._function, _HELPER_OPTIONS | options)
            self._function.__qualname__ = f"{self._function.__name__}.{fingerprint}"
            with _without_blas():
                dispatcher = load_or_compile(self._function, signature, options, on_compile)
            dispatcher.disable_compile()
            self.fast_call = dispatcher.get_overload(signature)
            self._dispatcher = dispatcher


def kernel(
    use: KernelUse, reorder_sums: bool = False, keeps_gil: bool = False
) -> Callable[[Callable[P, R]], Kernel[P, R]]:
    """Make a function into a kernel. With `reorder_sums`, sums may be regrouped to vectorise.

    `keeps_gil` is for a kernel so short that releasing the GIL would be a good part of its time.
    """
    fastmath = {"reassoc", "nsz", "contract"} if reorder_sums else False
    return lambda function: Kernel(function, use, {"nogil": not keeps_gil, "fastmath": fastmath})


def jit_helper(function: F) -> F:
    """Let kernels call a function. It counts no references, so it must not return an array."""
    _unregistered_helpers.append(function)
    return function


def _as_python(result: Any) -> Any:
    """Return Python's numbers in place of numpy's, as compiled code does."""
    if type(result) is tuple:
        return tuple(map(_as_python, result))
    return result.item() if isinstance(result, np.generic) else result


def as_writable(argument: Any) -> Any:
    """Return the same memory without the read-only flag, which numba takes for another type.

    Arrays from Arrow, the network or a mapped file can have that flag.
    """
    if isinstance(argument, tuple):
        return type(argument)(*map(as_writable, argument))
    if not isinstance(argument, np.ndarray) or argument.flags.writeable:
        return argument
    interface = argument.__array_interface__ | {"data": (argument.ctypes.data, False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=argument))


def load_kernels(use: KernelUse, notify: Callable[[str], None] = lambda _: None) -> None:
    """Load the imported modules' kernels from the disk cache, compiling those not in it."""
    announce = _announcer(notify)
    for defined in list(_kernels):
        if defined.use & use:
            defined.load(announce)


@contextmanager
def preloading_kernels(use: KernelUse, notify: Callable[[str], None]) -> Iterator[None]:
    """Load the usual kernels of one use in the background: reading a corpus needs none of them."""
    ended = threading.Event()
    announce = _announcer(notify)

    def load() -> None:
        for defined in list(_kernels):
            if defined.use & (use | KernelUse.RARELY) == use and not ended.is_set():
                defined.load(announce)

    _announcers.append(announce)
    loader = threading.Thread(target=load)
    loader.start()
    try:
        yield
    finally:
        ended.set()
        loader.join()
        _announcers.remove(announce)


def compile_all_kernels() -> None:
    """Fill the disk cache, as for a Docker image. It imports every module, so as to miss none."""
    for module in pkgutil.walk_packages([str(Path(__file__).parents[1])], f"{_PACKAGE}."):
        if ".adapters." not in module.name:  # These have no kernels, and need optional libraries.
            importlib.import_module(module.name)
    for defined in _kernels:
        defined.load()


def _announcer(notify: Callable[[str], None]) -> Callable[[], None]:
    """Return a function that announces compilation, but only the first time that it is called."""
    message = "Compiling the kernels for this machine; later runs reuse them"
    return functools.cache(lambda: notify(message))


@contextmanager
def _without_blas() -> Iterator[None]:
    """Make `scipy.linalg` fail to import, in this thread only.

    numba imports it to look for BLAS, which no kernel uses. That doubles the time to load them.
    """
    thread = threading.get_ident()

    def find_spec(name: str, *_: Any) -> None:
        if name == "scipy.linalg" and threading.get_ident() == thread:
            raise ImportError("not while kernels are loaded")

    finder: Any = SimpleNamespace(find_spec=find_spec)
    # The list is replaced, not changed, since another thread may be going through it.
    sys.meta_path = [finder, *sys.meta_path]
    try:
        yield
    finally:
        sys.meta_path = [other for other in sys.meta_path if other is not finder]


def _fingerprint(function: Callable[..., Any], options: dict[str, Any]) -> str:
    """Return a digest of all that is compiled into a kernel: the files of its helpers and of its
    arguments' types, and the constants that it reads."""
    sorted_options = {
        name: sorted(value) if isinstance(value, set) else value for name, value in options.items()
    }
    digest = hashlib.sha256(repr(sorted_options).encode())
    seen = set()

    def visit(value: Any) -> None:
        if isinstance(value, int | float | str | tuple):
            digest.update(repr(value).encode())
        elif get_args(value):  # It is an array type.
            digest.update(repr(get_args(value)[1:]).encode())
        elif (isinstance(value, FunctionType) or hasattr(value, "_fields")) and value not in seen:
            seen.add(value)
            digest.update(_file_digest(inspect.getfile(value)))
            for annotation in value.__annotations__.values():
                visit(annotation)
            if isinstance(value, FunctionType):
                for dependency in _globals_read(value.__code__, value.__globals__):
                    visit(dependency)

    visit(function)
    return digest.hexdigest()[:12]


def _globals_read(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """Yield the globals that the code names, also through a module, as in `fastmath.exp`."""
    for value in (namespace[name] for name in code.co_names if name in namespace):
        if isinstance(value, ModuleType) and value.__name__.startswith(f"{_PACKAGE}."):
            yield from (vars(value)[name] for name in code.co_names if name in vars(value))
        else:
            yield value


@functools.cache
def _file_digest(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()
