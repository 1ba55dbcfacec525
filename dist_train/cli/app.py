"""The commands. Each imports what it needs when it runs, so that --help answers at once."""

import gc
import io
import logging
import os
import signal
import sys
import traceback
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from dist_train import __version__
from dist_train.cli import display
from dist_train.cli.bench import bench
from dist_train.cli.cache import cache
from dist_train.cli.compare import compare
from dist_train.cli.files import align, cut, decode, score
from dist_train.cli.mix import mix
from dist_train.cli.run import log, run, submit, sweep, ui
from dist_train.cli.starting import demo, init, jobs, prepare, synthesize
from dist_train.common.errors import UserError
from dist_train.common.secrets import redacted
from dist_train.tasks import task_modules


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        """Mask secrets in the parser's errors, which repeat the arguments that it cannot place."""
        try:
            return super().invoke(ctx)
        except Exception as error:  # their class is click's in some releases, and typer's in others
            if isinstance(message := vars(error).get("message"), str):
                vars(error)["message"] = redacted(message)
            raise


app = typer.Typer(
    cls=_Commands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"dist-train {__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Discriminative training of HMM speech recognizers, data-parallel on Ray."""


COMMANDS: list[Callable[..., None]] = [demo, init, run, sweep, submit, ui, log, compare]
COMMANDS += [decode, align, cut]
COMMANDS += [each for module in task_modules("command") for each in module.COMMANDS]
COMMANDS += [score, jobs, prepare, mix, synthesize, bench]
for command in COMMANDS:
    app.command()(command)
app.add_typer(cache, name="cache")


def _show_crash(_: object, error: BaseException, __: object) -> None:
    print(redacted("".join(traceback.format_exception(error))), end="", file=sys.stderr)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # transcripts are UTF-8 in any locale
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    package_log = logging.getLogger("dist_train")
    package_log.handlers, package_log.propagate = [display.WarningHandler()], False
    # Our products are small. On a busy machine, threads that wait for each other take far longer.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)  # the large imports spend a fifth of their time in collections
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a scheduler's Ctrl-C
    try:
        app()
    except (UserError, OSError, ArithmeticError) as error:
        display.show_message("error", "bold red", str(error))
        sys.exit(1)
    except Exception:
        sys.excepthook = _show_crash
        raise
    finally:
        gc.freeze()  # and the last collection would take a second
