"""The `cvx-sca` command. Exit status: 0 fine, 1 a check failed, 2 bad input, 130 interrupted."""

import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from functools import wraps
from inspect import Parameter, signature
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperGroup

from cvx_sca import __version__
from cvx_sca.cli import bound, check, explain, inspect, reproduce, solve, sweep, validate
from cvx_sca.cli.common import Command, emit, running, say
from cvx_sca.cli.terminal import terminable
from cvx_sca.errors import InputError, is_interrupt
from cvx_sca.text import SPELT, literal

UsageError: Any = typer.BadParameter.__base__
"""Click's, which Typer does not export."""


class _Commands(TyperGroup):
    """With --json, a mistake in the options gets JSON too, beside Typer's own message."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        with _usage_errors(as_json="--json" in args):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> object:
        with _usage_errors(as_json="--json" in ctx.args):
            return super().invoke(ctx)


@contextmanager
def _usage_errors(as_json: bool) -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        if as_json:
            emit(True, {"error": error.format_message()}, "")
        raise


app = typer.Typer(
    cls=_Commands,
    help="Parallel stochastic successive convex approximation, with certified solvers and a CVXPY oracle.",
    epilog="\b\nFor example:\n  cvx-sca run siso-ic --refine\n  cvx-sca inspect channels.mat",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"cvx-sca {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version and exit.", callback=_print_version)
    ] = False,
) -> None:
    pass


def _tell(message: str) -> None:
    """A message may quote names from a file, which must not steer the terminal."""
    say("\n".join(map(literal, message.split("\n"))))


class _Log(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _tell(self.format(record))


@contextmanager
def _notices() -> Iterator[None]:
    """Show the library's log messages and warnings as plain lines on standard error."""
    logger, handler = logging.getLogger("cvx_sca"), _Log()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    shown, warnings.showwarning = warnings.showwarning, lambda message, *_, **__: _tell(f"Warning: {message}")
    try:
        yield
    finally:
        warnings.showwarning = shown
        logger.removeHandler(handler)


def _stop(status: int, message: str, as_json: bool) -> NoReturn:
    _tell(f"Error: {message}" if status == 2 else message)
    if as_json:
        emit(True, {"error": message}, "")
    raise typer.Exit(status)


def register(command: Callable[..., None]) -> None:
    """Add a command, with bad input reported as one line and exit status 2. Its --json is named `as_json`.

    A parameter whose type is a dataclass stands for that class's fields, so that commands can share options.
    """
    own = signature(command)
    types = {name: each.annotation for name, each in own.parameters.items()}
    groups = {name: types[name] for name in types if is_dataclass(types[name])}

    @wraps(command)
    def reporting(**options: object) -> None:
        as_json = bool(options["as_json"])
        for name, group in groups.items():
            options[name] = group(**{field.name: options.pop(field.name) for field in fields(group)})
        try:
            with _notices(), terminable(), Command() as held:
                held.callback(running.reset, running.set(held))
                command(**options)
        except BrokenPipeError:
            raise
        except (InputError, OSError) as error:
            _stop(2, str(error), as_json)
        except MemoryError as error:
            _stop(2, f"the problem does not fit in memory. {error}".strip(), as_json)
        except BaseException as error:
            if not is_interrupt(error):
                raise
            advice = str(error) if isinstance(error, KeyboardInterrupt) else ""
            _stop(130, f"Interrupted. {advice}".strip(), as_json)

    parameters = [
        parameter.replace(kind=Parameter.KEYWORD_ONLY)
        for name, each in own.parameters.items()
        for parameter in (signature(groups[name]).parameters.values() if name in groups else [each])
    ]
    reporting.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
    app.command()(reporting)


register(solve.run)
register(inspect.inspect)
register(solve.solve)
register(sweep.sweep)
register(check.check)
register(bound.bound)
register(validate.validate)
register(explain.explain)
register(reproduce.reproduce)


def main() -> None:
    """The entry point. A terminal that cannot show a symbol gets it spelt out, not a crash."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=SPELT)
    app()
