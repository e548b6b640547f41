"""The `mlsa` command. A module here that defines `command` is the subcommand of its name.

Commands import what is heavy inside their functions, so that `mlsa --help` starts at once.
"""

import gc
import logging
import os
import pkgutil
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Annotated

import typer

from mlsa_dist import __version__
from mlsa_dist.errors import InputError, MlsaError

_ORDER = (
    "init",
    "run",
    "solve",
    "diagnose",
    "status",
    "summary",
    "report",
    "merge",
    "drop",
    "list",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mlsa-dist {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Multilevel stochastic approximation and multilevel Monte Carlo.

    Exit status: 0 done, 1 some work failed, 2 bad input, 130 interrupted.
    """


def build_app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    found = {module.name for module in pkgutil.iter_modules(__path__)}
    for name in [*(name for name in _ORDER if name in found), *sorted(found - set(_ORDER))]:
        if command := getattr(import_module(f"{__name__}.{name}"), "command", None):
            app.command(name)(command)
    return app


def invoke(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    log, handler = logging.getLogger("mlsa_dist"), logging.StreamHandler()
    before = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        build_app()(arguments, prog_name="mlsa")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except MlsaError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    finally:
        log.removeHandler(handler)
        log.setLevel(before)
    return 0


def main() -> None:
    gc.set_threshold(50_000)  # imports and compilation make many objects and little garbage
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):  # a label must not fail on a console that lacks its letters
            stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    status = invoke()
    if status == 130:
        # All is committed by now, and a thread inside a user's function cannot be waited for.
        with suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(status)
    sys.exit(status)
