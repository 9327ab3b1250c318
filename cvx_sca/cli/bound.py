"""`cvx-sca bound`: how high can the sum-rate be?"""

from pathlib import Path
from typing import Annotated

import typer

from cvx_sca.cli import common, folders, options

FILES = ("bound.json", "bound.npy")


def bound(
    network: options.NetworkOptions,
    tolerance: Annotated[float, typer.Option(help="Stop when the bounds are this close, in nats.")] = 1e-3,
    time_limit: options.TimeLimit = None,
    out: Annotated[Path | None, common.out()] = None,
    overwrite: common.Overwrite = False,
    as_json: common.Json = False,
) -> None:
    """Bound the global optimum of the mean sum-rate from both sides. Ctrl-C prints the bounds so far."""
    import numpy as np

    from cvx_sca.algorithm.bound import global_bound
    from cvx_sca.cli.reading import Reading
    from cvx_sca.files.atomic import write_json

    folders.require_room(out, FILES, overwrite)
    reading = Reading.of(network.file.stem, network.settings())
    common.say(reading.words)
    found = global_bound(reading.problem, tolerance, **common.given(time_limit=time_limit), progress=True)
    facts = reading.facts | vars(found)
    if out is not None:
        with common.saving(), folders.writing(out, FILES) as scratch:
            write_json(scratch / FILES[0], common.plain(facts))
            np.save(scratch / FILES[1], found.x)
    common.emit(as_json, facts, str(found))
    if found.status == "interrupted":
        raise typer.Exit(130)
