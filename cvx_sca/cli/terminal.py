"""A long command at the terminal: Ctrl-C."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cvx_sca.errors import is_interrupt
from cvx_sca.text import literal, quoted


@contextmanager
def terminable() -> Iterator[None]:
    """Take a batch system's SIGTERM for Ctrl-C."""
    in_charge = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_charge else None
    try:
        yield
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)


@contextmanager
def interruptible(folder: Path) -> Iterator[None]:
    """Add to an interruption the way to go on."""
    try:
        yield
    except BaseException as error:
        if not is_interrupt(error):
            raise
        advice = f"To continue, repeat the command with --resume --out {literal(quoted(str(folder)))}"
        raise KeyboardInterrupt(advice) from None
