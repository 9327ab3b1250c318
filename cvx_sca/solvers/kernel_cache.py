"""Numba's cache of machine code, made safe against upgrades and full disks.

Numba looks only at a kernel's own file, though the code holds all the kernels and constants that it uses.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path

from numba.core.caching import FunctionCache

PACKAGE = Path(__file__).parents[1]


@cache
def sources_digest() -> str:
    """A digest of every module that defines kernels, and of the modules that those import."""
    sources = {path: path.read_bytes() for path in sorted(PACKAGE.rglob("*.py"))}
    kernels = [path for path, text in sources.items() if re.search(rb"\n@(kernel|inlined)\b", text)]
    names = (
        name for path in kernels for name in re.findall(rb"\nfrom cvx_sca\.([\w.]+) import", sources[path])
    )
    used = {*kernels, *(PACKAGE / f"{name.decode().replace('.', '/')}.py" for name in names)}
    return sha256(b"".join(text for path, text in sources.items() if path in used)).hexdigest()


class KernelCache(FunctionCache):
    """It is stale once any kernel's source has changed. If it cannot be written, nothing is cached."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = self._cache_file._source_stamp, sources_digest()

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)
