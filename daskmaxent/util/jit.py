"""Kernels: numba functions with one signature each, cached on disk, that release the GIL.

A kernel's signature is read from its annotations (see `arrays`), so all of them can be compiled
before any data is seen, and numba is imported only when one is first needed. Kernels seldom
allocate, which keeps compilation short: callers pass the arrays to fill. Any other array may be
read-only, and is used where it lies.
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

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = "daskmaxent"
_OPTIONS = {"error_model": "numpy"}
_HELPER_OPTIONS: Any = {**_OPTIONS, "forceinline": True, "_nrt": False}
"""The last, as `register_jitable` documents it, spares each call counting references."""
_WORTH_LOADING = 2000
"""The bytes of text that Python scores in a small part of the time that numba takes to start."""
_KERNELS: list["Kernel[..., Any]"] = []
_UNREGISTERED_HELPERS: list[Callable[..., Any]] = []
_lock = threading.RLock()
_announcers: list[Callable[[], None]] = [lambda: None]
"""The last is called when a kernel has to be compiled at its first call."""


class KernelUse(Flag):
    """The work before which a kernel is loaded. Otherwise it is loaded at its first call."""

    TRAINING = auto()
    SCORING = auto()
    BOTH = TRAINING | SCORING
    RARELY = auto()
    """With one of those: only some flags need it, so a run does not load it in the background."""


def _numba_type(annotation: Any) -> Any:
    from numba import typeof, types

    if annotation in (bool, int, float):
        return {bool: types.boolean, int: types.int64, float: types.float64}[annotation]
    if annotation is bytes:
        return typeof(b"")
    if hasattr(annotation, "_fields"):
        fields = get_type_hints(annotation, include_extras=True).values()
        return types.BaseTuple.from_types([_numba_type(field) for field in fields], annotation)
    _, dtype, dimensions = get_args(annotation)
    return types.Array(getattr(types, dtype), dimensions, "C")


class Kernel(Generic[P, R]):
    def __init__(self, function: Callable[P, R], use: KernelUse, reorder_sums: bool) -> None:
        functools.update_wrapper(self, function)
        self._function, self.use = function, use
        self._fastmath = {"reassoc", "nsz", "contract"} if reorder_sums else False
        self._dispatcher: Any = None
        self.fast_call: Callable[..., R] = self._before_loading
        """For short texts from Python. The first calls do not wait for numba, and the later ones
        skip its check of the arguments' types, so those must be exact."""
        self._interpreted = 0
        _KERNELS.append(self)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        if self._dispatcher is None:
            self.load(_announcers[-1])
        try:
            return self._dispatcher(*args, **kwargs)
        except TypeError:  # Raised before the kernel runs.
            return self._dispatcher(*map(as_writable, args), **kwargs)

    def _before_loading(self, *args: Any) -> R:
        self._interpreted += 8 + sum(len(each) for each in args if type(each) is bytes)
        call: Any = self if self._interpreted > _WORTH_LOADING else self.interpreted
        return call(*args)

    def interpreted(self, *args: P.args, **kwargs: P.kwargs) -> R:
        with np.errstate(all="ignore"):  # Integers wrap, as they do when compiled.
            result = self._function(*args, **kwargs)
        return result.item() if isinstance(result, np.generic) else result

    def load(self, on_compile: Callable[[], None] = lambda: None) -> None:
        with _lock:
            if self._dispatcher is not None:
                return
            from numba.extending import register_jitable

            from daskmaxent.util.kernel_cache import load_or_compile

            if not any(each._dispatcher for each in _KERNELS):
                register_intrinsics(_HELPER_OPTIONS)
            while _UNREGISTERED_HELPERS:
                register_jitable(**_HELPER_OPTIONS)(_UNREGISTERED_HELPERS.pop())
            hints = get_type_hints(self._function, include_extras=True)
            signature = tuple(_numba_type(hints[name]) for name in hints if name != "return")
            options: Any = {"nogil": True, "fastmath": self._fastmath, **_OPTIONS}
            # numba watches only the kernel's own file, but names its cache files after this.
            fingerprint = _fingerprint(self._function, _HELPER_OPTIONS | options)
            self._function.__qualname__ = f"{self._function.__name__}.{fingerprint}"
            with _without_blas():
                dispatcher = load_or_compile(self._function, signature, options, on_compile)
            dispatcher.disable_compile()
            self.fast_call = dispatcher.get_overload(signature)
            self._dispatcher = dispatcher


@contextmanager
def _without_blas() -> Iterator[None]:
    """numba imports `scipy.linalg` to see whether it has BLAS, which no kernel uses. That doubles
    the time to load them. So for this thread, and for now, it is not there."""
    thread = threading.get_ident()

    def find_spec(name: str, *_: Any) -> None:
        if name == "scipy.linalg" and threading.get_ident() == thread:
            raise ImportError("not while kernels are loaded")

    finder: Any = SimpleNamespace(find_spec=find_spec)
    # New lists, since another thread may be going through the old one.
    sys.meta_path = [finder, *sys.meta_path]
    try:
        yield
    finally:
        sys.meta_path = [each for each in sys.meta_path if each is not finder]


def _fingerprint(function: Callable[..., Any], options: dict[str, Any]) -> str:
    """A digest of all that is compiled into a kernel: the files of its helpers and of its
    arguments' types, and the constants that it reads."""
    flags = {name: sorted(v) if isinstance(v, set) else v for name, v in options.items()}
    digest, seen = hashlib.sha256(repr(flags).encode()), set()

    def visit(value: Any) -> None:
        if isinstance(value, int | float | str | tuple):
            digest.update(repr(value).encode())
        elif get_args(value):
            digest.update(repr(get_args(value)[1:]).encode())
        elif (isinstance(value, FunctionType) or hasattr(value, "_fields")) and value not in seen:
            seen.add(value)
            digest.update(_file_digest(inspect.getfile(value)))
            for annotation in value.__annotations__.values():
                visit(annotation)
            if isinstance(value, FunctionType):
                for each in _globals_read(value.__code__, value.__globals__):
                    visit(each)

    visit(function)
    return digest.hexdigest()[:12]


def _globals_read(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    for value in (namespace[name] for name in code.co_names if name in namespace):
        if isinstance(value, ModuleType) and value.__name__.startswith(f"{_PACKAGE}."):
            yield from (vars(value)[name] for name in code.co_names if name in vars(value))
        else:
            yield value


@functools.cache
def _file_digest(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()


def as_writable(argument: Any) -> Any:
    """Arrays from Arrow, the network or a mapped file can be read-only, which numba takes for
    another type. This gives the same memory without the flag."""
    if isinstance(argument, tuple):
        return type(argument)(*map(as_writable, argument))
    if not isinstance(argument, np.ndarray) or argument.flags.writeable:
        return argument
    interface = argument.__array_interface__ | {"data": (argument.ctypes.data, False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=argument))


def kernel(use: KernelUse, reorder_sums: bool = False) -> Callable[[Callable[P, R]], Kernel[P, R]]:
    """With `reorder_sums`, sums may be regrouped to fill the processor's vector registers."""
    return lambda function: Kernel(function, use, reorder_sums)


def jit_helper(function: F) -> F:
    """A function for kernels to call. It counts no references, so it must return no array."""
    _UNREGISTERED_HELPERS.append(function)
    return function


def _announcer(notify: Callable[[str], None]) -> Callable[[], None]:
    message = "Compiling the kernels for this machine; later runs reuse them"
    return functools.cache(lambda: notify(message))


def load_kernels(use: KernelUse, notify: Callable[[str], None] = lambda _: None) -> None:
    """Load the imported modules' kernels from the disk cache, compiling those not in it."""
    announce = _announcer(notify)
    for each in list(_KERNELS):
        if each.use & use:
            each.load(announce)


def compile_all_kernels() -> None:
    """Fill the disk cache, as for an image. It imports every module, so that it misses none."""
    for module in pkgutil.walk_packages([str(Path(__file__).parents[1])], f"{_PACKAGE}."):
        importlib.import_module(module.name)
    for defined in _KERNELS:
        defined.load()


@contextmanager
def preloading_kernels(use: KernelUse, notify: Callable[[str], None]) -> Iterator[None]:
    """Load the usual kernels of one use in the background: reading a corpus needs none of them."""
    ended, announce = threading.Event(), _announcer(notify)

    def load() -> None:
        for each in list(_KERNELS):
            if each.use & (use | KernelUse.RARELY) == use and not ended.is_set():
                each.load(announce)

    _announcers.append(announce)
    (loader := threading.Thread(target=load)).start()
    try:
        yield
    finally:
        ended.set()
        loader.join()
        _announcers.remove(announce)
