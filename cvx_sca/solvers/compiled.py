"""How kernels are compiled, cached and spread over threads.

Kernels release the GIL and run on ordinary threads that end with their batch, so a fork finds none. Numba's
own threads are never started: its parallel loops would compile several times slower, and abort the process
after a fork (OpenMP) or when called from two threads (workqueue).
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache, partial
from importlib import import_module
from math import ceil
from threading import Thread
from typing import TypeVar, cast

import numba
import numpy as np
from numba.core import event
from threadpoolctl import ThreadpoolController

from cvx_sca.arrays import Array
from cvx_sca.solvers.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., object])
Calls = Iterator[Callable[[], None]]

BRIEF_SECONDS = 2e-4
"""Work this brief has no matrix large enough for BLAS to use threads."""
THREAD_WORTHY_SECONDS = 5e-4
"""Below about this much work, starting another thread costs more than it saves."""
SLICE_SECONDS = 0.05
"""The aim for one call of a kernel. With a guess twenty times too low, Ctrl-C still acts in a second."""
CALLS_PER_THREAD = 12

_alone = ContextVar("alone", default=False)


class _Notice(event.Listener):
    """Logs, once, that a kernel was not in the cache."""

    given = False

    def on_start(self, happening: event.Event) -> None:
        if not self.given and happening.data["dispatcher"].py_func.__module__.startswith("cvx_sca."):
            self.given = True
            logging.getLogger("cvx_sca").info(
                "Compiling the fast solvers. This happens once; they are cached."
            )

    def on_end(self, happening: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: Function, **options: object) -> Function:
    """Compile on first use and cache on disk. Sums may be reordered; NaN and infinity keep their meaning."""
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    options["no_cfunc_wrapper"] = True  # no kernel is called from C, and the wrapper takes time to compile
    compiled = numba.njit(**options)(function)
    with suppress(RuntimeError):  # Neither the package's folder nor the user's cache folder can be written.
        compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """A kernel that is compiled only as part of its callers. Each level of calls optimises all below it
    again, so for the middle levels this saves a quarter of the compile time."""
    return kernel(function, inline="always")


def native(array: Array, leading: int = 1) -> Array:
    """`array` in the one form that kernels are compiled for, with its `leading` axes merged into one."""
    array = np.array(array, order="C", copy=None if array.flags.writeable else True)
    return array.reshape(-1, *array.shape[leading:])


@contextmanager
def one_thread() -> Iterator[None]:
    """Inside this block, the calling thread runs its kernels alone."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def thread_count() -> int:
    """NUMBA_NUM_THREADS, or what `numba.set_num_threads` has set."""
    if _alone.get():
        return 1
    try:
        numba.threading_layer()
    except ValueError:  # nobody has started Numba's own threads, and asking for their number would
        return numba.config.NUMBA_NUM_THREADS
    return numba.get_num_threads()


@cache
def _blas() -> ThreadpoolController:
    import_module("scipy.linalg")  # which loads the BLAS that kernels call
    return ThreadpoolController().select(user_api="blas")


def _serial_blas() -> AbstractContextManager[object]:
    """Keep BLAS on one thread. Its own would change the last bits, and fight the kernels' for the cores.

    The limit may belong to the thread or to the process. So one that is in force already is left alone.
    """
    threaded = any((library.num_threads or 1) > 1 for library in _blas().lib_controllers)
    return _blas().limit(limits=1) if threaded else nullcontext()


def in_parallel(function: Callable[..., None], count: int, seconds: float, *arguments: object) -> None:
    """Call function(first, stride, *arguments), which does items first, first + stride, ..., for every first.

    There are `count` items, and `seconds` is a rough guess at the time for all of them. Each thread takes the
    next call when it is free, so a slow core or a hard item holds nobody up. Results never depend on the
    number of threads.

    Python notices Ctrl-C only between calls, so they are kept short. If a single item is long, the caller's
    thread only waits: Ctrl-C then returns at once, and the items under way end in the background.
    """
    if seconds <= BRIEF_SECONDS:
        return function(0, 1, *arguments)
    worthy, slices = min(count, int(seconds / THREAD_WORTHY_SECONDS) + 1), ceil(seconds / SLICE_SECONDS)
    threads = min(worthy, thread_count()) if worthy > 1 else 1
    stride = min(worthy, max(CALLS_PER_THREAD * threads if threads > 1 else 1, slices))
    waiting = iter([partial(function, first, stride, *arguments) for first in range(stride)])
    failures: list[BaseException] = []
    if slices <= count:
        _work(waiting, failures, threads - 1)
    else:
        try:
            _wait([_started(waiting, failures, threads - 1)])
        except BaseException as failure:
            failures.append(failure)
    if failures:
        raise failures[0]


def _work(waiting: Calls, failures: list[BaseException], helpers: int) -> None:
    """Make calls, beside so many new threads, until none is left or any has failed."""
    try:
        with _serial_blas():
            others = [_started(waiting, failures, 0) for _ in range(helpers)]
            while not failures and (call := next(waiting, None)):
                call()
            _wait(others)
    except BaseException as failure:
        failures.append(failure)


def _started(waiting: Calls, failures: list[BaseException], helpers: int) -> Thread:
    thread = Thread(target=_work, args=(waiting, failures, helpers), name="cvx_sca", daemon=True)
    thread.start()
    return thread


def _wait(threads: list[Thread]) -> None:
    for thread in threads:
        while thread.is_alive():
            thread.join(SLICE_SECONDS)  # on Windows, Ctrl-C does not end a wait without a limit
