"""Calling a function that may raise, crash, hang or write into its input. It knows no mathematics."""

import os
import pickle
import re
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from ctypes import c_double, c_ulong, py_object, pythonapi
from dataclasses import FrozenInstanceError, dataclass
from math import ceil, nan
from mmap import mmap
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NoReturn

import numpy as np

from cvx_sca.errors import silenced

CAN_FORK = sys.platform == "linux"
"""Windows has no fork, and the system libraries of macOS do not survive one."""

COMPILE_ALLOWANCE = 300.0
"""The seconds that a call may spend in Numba's compiler, on top of its time limit."""

FORKING = (
    "the solver uses Numba's OpenMP threads, which were running and do not survive a fork. This is not the "
    "solver's fault. It is called in this process instead, where a hang in compiled code cannot be stopped"
)

TICK = 0.05
READ_ONLY = re.compile("is read-only|modify readonly")


@dataclass(frozen=True)
class Reply:
    """What a call gave: an answer, or the name of a fault and a message."""

    answer: object = None
    fault: str = ""
    message: str = ""
    seconds: float = nan


def attempt(function: Callable[..., object], parcel: bytes) -> bytes:
    """Call `function` on a pickled subproblem, and return the pickled Reply."""
    sub = pickle.loads(parcel)
    fields = getattr(sub, "__dict__", {})
    before = {name: value.copy() for name, value in fields.items() if isinstance(value, np.ndarray)}
    start = time.perf_counter()
    try:
        answer = function(sub)
    except BaseException as error:  # sys.exit() too
        return pickle.dumps(_raised(error, time.perf_counter() - start))
    seconds = time.perf_counter() - start
    for name, value in before.items():
        if not np.array_equal(getattr(sub, name, None), value):  # type: ignore[arg-type]
            return pickle.dumps(Reply(None, "mutation", f"changed its input {name}", seconds))
    try:
        reply = pickle.dumps(Reply(answer, seconds=seconds))
        pickle.loads(reply)
        return reply
    except Exception:
        return pickle.dumps(Reply(None, "shape", f"returned a {type(answer).__name__}", seconds))


def _raised(error: BaseException, seconds: float) -> Reply:
    """The error, with the innermost line of the user's own that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    package = Path(__file__).parents[1]
    own = [f for f in frames if "-packages" not in f.filename and package not in Path(f.filename).parents]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    text = " ".join(str(error).split())
    wrote = isinstance(error, FrozenInstanceError) or (READ_ONLY.search(text) and "buffer" not in text)
    message = f"raised {type(error).__name__}: {text[:200]}{place}"
    return Reply(None, "mutation" if wrote else "error", message, seconds)


def _compiling(thread: int) -> bool:
    frame = sys._current_frames().get(thread)
    callers = traceback.walk_stack(frame) if frame else ()
    return any(caller.f_globals.get("__name__") == "numba.core.dispatcher" for caller, _ in callers)


def _wait(done: Callable[[float], bool], compiled: Callable[[], float], limit: float) -> bool:
    """Wait for `done`, until `limit` seconds have gone on something other than compiling."""
    start, before = time.monotonic(), compiled()
    while not done(min(TICK, limit)):
        if time.monotonic() - start > limit + min(compiled() - before, COMPILE_ALLOWANCE):
            return False
    return True


def _clock_compiler(thread: int, total: c_double, alive: Callable[[], bool]) -> None:
    """Add the time that `thread` spends compiling to `total`."""
    while alive():
        start = time.monotonic()
        time.sleep(TICK)
        if _compiling(thread):
            total.value += time.monotonic() - start


def _openmp_started() -> bool:
    """Whether Numba runs on OpenMP here, and so ends any forked process that calls a parallel kernel."""
    with suppress(KeyError, ValueError):  # Numba is not loaded, or has started no threads
        return bool(sys.modules["numba"].threading_layer() == "omp")
    return False


def late(limit: float) -> Reply:
    """The reply of a call that was stopped."""
    return Reply(None, "timeout", f"gave no answer within {limit:g} s", limit)


class InThread:
    """Calls in a thread. A hang in Python is interrupted; one in compiled code is left behind."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function

    def __call__(self, sub: object, limit: float) -> Reply:
        replies, parcel, finished, compiled = [], pickle.dumps(sub), threading.Event(), c_double()

        def work() -> None:
            with silenced():
                replies.append(attempt(self.function, parcel))
            finished.set()

        worker = threading.Thread(target=work, daemon=True)
        worker.start()
        try:
            watch = (worker.ident, compiled, worker.is_alive)
            threading.Thread(target=_clock_compiler, args=watch, daemon=True).start()
            answered = _wait(finished.wait, lambda: compiled.value, limit)
        finally:
            if not finished.is_set():
                pythonapi.PyThreadState_SetAsyncExc(c_ulong(worker.ident or 0), py_object(SystemExit))
        return pickle.loads(replies[0]) if answered else late(limit)

    def close(self) -> None:
        """There is nothing to release."""


class InProcess:
    """Calls in a forked copy of this process, which is killed if it hangs and replaced if it dies.

    A fork inherits the function, so nothing is asked of it: it need not be importable or picklable.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        self.function, self.pid = function, 0
        self.compiled = c_double.from_buffer(mmap(-1, 8))  # shared with the worker
        self.instead: InThread | None = None

    def __call__(self, sub: object, limit: float) -> Reply:
        if self.instead:
            return self.instead(sub, limit)
        if not self.pid:
            self._start()
        try:
            self.pipe.send((pickle.dumps(sub), limit))
            if _wait(self.pipe.poll, lambda: self.compiled.value, limit):
                return pickle.loads(self.pipe.recv_bytes())
        except (EOFError, OSError):
            status = self.close()
            cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
            if status == -signal.SIGTERM and _openmp_started():
                warnings.warn(FORKING, stacklevel=2)
                self.instead = InThread(self.function)
                return self.instead(sub, limit)
            return Reply(None, "crash", f"ended its process ({cause})")
        self.close()
        return late(limit)

    def _start(self) -> None:
        self.pipe, far_end = Pipe()
        _flush()
        with silenced(DeprecationWarning):  # "is multi-threaded"
            self.pid = os.fork()
        if not self.pid:
            self._serve(far_end)
        far_end.close()

    def _serve(self, pipe: Connection) -> NoReturn:
        try:
            self.pipe.close()
            os.setpgid(0, 0)  # so that programs the function starts are stopped with it
            for number in (signal.SIGALRM, signal.SIGTERM):
                signal.signal(number, signal.SIG_DFL)
            warnings.simplefilter("ignore")
            watch = (threading.get_ident(), self.compiled, lambda: True)
            threading.Thread(target=_clock_compiler, args=watch, daemon=True).start()
            while True:
                parcel, limit = pipe.recv()
                signal.alarm(ceil(min(limit + 2 * COMPILE_ALLOWANCE, 1e8)))  # in case the caller is gone
                reply = attempt(self.function, parcel)
                signal.alarm(0)
                _flush()
                pipe.send_bytes(reply)
        finally:
            os._exit(1)

    def close(self) -> int:
        """Stop the worker, and return its exit status."""
        pid, self.pid = self.pid, 0
        if not pid:
            return 0
        for kill in (os.killpg, os.kill):
            with suppress(ProcessLookupError):
                kill(pid, signal.SIGKILL)
        self.pipe.close()
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()


Isolation = InProcess | InThread


def isolated(function: Callable[..., object], isolate: bool) -> Isolation:
    """`function`, to be called as call(sub, seconds) -> Reply, and closed afterwards."""
    return InProcess(function) if isolate and CAN_FORK else InThread(function)
