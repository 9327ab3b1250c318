"""Where a sweep's cells run: in local processes, on an executor or on a Dask cluster.

Each function yields (name, record) as the cells end, and stops the rest when it is closed.
"""

import os
import signal
from collections import Counter, deque
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, as_completed, wait
from contextlib import contextmanager
from functools import partial
from threading import Thread
from time import sleep
from typing import TYPE_CHECKING

from cvx_sca.errors import InputError
from cvx_sca.experiments.cells import Cell, Record, failure, run_cell

if TYPE_CHECKING:
    from distributed import Client

Finished = Generator[tuple[str, Record], None, None]

ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
ATTEMPTS = 2
"""A cell whose process dies this often has failed."""
IDLE_SECONDS, WATCH_SECONDS = 10, 0.5
"""An idle worker ends after this long, and any looks this often whether its sweep is still alive."""
CONNECT_SECONDS = 10


def in_this_process(cells: dict[str, Cell]) -> Finished:
    for name, cell in cells.items():
        yield name, run_cell(cell)


def in_processes(cells: dict[str, Cell], workers: int | None) -> Finished:
    """Each process is a pool of its own: in a shared pool, one that is killed takes every cell with it.

    loky, unlike multiprocessing, does not run the user's script again in each process.
    """
    import loky

    new_pool = partial(
        loky.ProcessPoolExecutor,
        1,
        timeout=IDLE_SECONDS,
        initializer=_watch,
        initargs=(os.getpid(),),
        env=ONE_THREAD,
    )
    waiting, deaths = deque(cells), Counter[str]()
    idle: list[loky.ProcessPoolExecutor] = []
    running: dict[Future[Record], tuple[str, loky.ProcessPoolExecutor]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < (workers or loky.cpu_count()):
                pool = idle.pop() if idle else new_pool()
                try:
                    with _ctrl_c_held():
                        future = pool.submit(run_cell, cells[waiting[0]])
                        running[future] = waiting.popleft(), pool
                except loky.BrokenProcessPool:  # It died while it was idle.
                    pool.shutdown()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                name, pool = running.pop(future)
                if isinstance(future.exception(), loky.BrokenProcessPool):
                    pool.shutdown()
                    deaths[name] += 1
                    if deaths[name] < ATTEMPTS:
                        waiting.append(name)
                        continue
                else:
                    idle.append(pool)
                yield name, _record(future)
    finally:
        for pool in idle:
            pool.shutdown()
        for _, pool in running.values():
            pool.shutdown(kill_workers=True)


def _watch(sweep: int) -> None:
    """End this worker, even in the middle of a cell, once the sweep's process is gone."""

    def wait_for_death() -> None:
        while os.getppid() == sweep:
            sleep(WATCH_SECONDS)
        os._exit(1)

    if os.name != "nt":  # Windows keeps the number of a dead parent, so there only idle workers end.
        Thread(target=wait_for_death, daemon=True).start()


@contextmanager
def _ctrl_c_held() -> Iterator[None]:
    """Ctrl-C goes to every process of a terminal. One started here is deaf to it; its parent ends it."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows.
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def on_executor(cells: dict[str, Cell], executor: "Executor | Client") -> Finished:
    """On a `concurrent.futures` executor or a Dask client, which is left open. Dask reruns a lost cell."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    names: dict[Future[Record], str] = {}
    try:
        for name, cell in cells.items():
            names[executor.submit(run_cell, cell)] = name
        for future in as_completed(names):
            yield names[future], _record(future)
    finally:
        for future in names:
            future.cancel()


def on_scheduler(cells: dict[str, Cell], address: str) -> Finished:
    """On the Dask cluster whose scheduler listens at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask; install cvx-sca with its "dask" extra') from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None
    with client:
        yield from on_executor(cells, client)


def _record(future: Future[Record]) -> Record:
    try:
        return future.result()
    except CancelledError:
        return failure(CancelledError("the executor was shut down, or the scheduler was lost"))
    except Exception as error:
        return failure(error)
