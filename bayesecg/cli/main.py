"""The `bayesecg` command. Nothing heavy is imported until a command runs, so that `--help` is instant."""

import gc
import os
import signal
import sys
import threading
import warnings
from pathlib import Path
from typing import Any, NoReturn

import click

from bayesecg import __version__
from bayesecg.cli import commands, console


@click.group(
    commands=commands.ALL,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Start with `bayesecg demo`. Each command has its own --help.",
)
@click.version_option(__version__, prog_name="bayesecg")
def cli() -> None:
    """Bayesian ECG analysis with error bars: denoising, delineation, measurement and rhythm."""


def main() -> NoReturn:
    """Run the command line as a process. Only here is anything process-wide changed."""
    _cache_compilations()
    warnings.showwarning = lambda message, *_, **__: console.note(str(message))
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that drafts are removed
    sys.unraisablehook = _repeat_interruption
    # Importing and tracing make many lasting objects. Searching them for garbage slows a short run.
    gc.set_threshold(20_000)
    status = run(sys.argv[1:])
    gc.freeze()
    sys.exit(status)


def run(arguments: list[str]) -> int:
    """The exit status: 0, or 1 for a failure, 2 for a mistake in the arguments, 130 for an interruption."""
    try:
        return cli.main(arguments, "bayesecg", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except click.Abort:
        click.echo("Interrupted.", err=True)
        return 130
    except Exception as error:
        if os.environ.get("BAYESECG_TRACEBACK"):
            raise
        click.echo(f"Error: {console.reason(error)}", err=True)
        return 1


def _repeat_interruption(lost: Any) -> None:
    """Raise SIGINT or SIGTERM again if Python discarded it inside JAX's garbage-collector callback."""
    if lost.exc_type not in (KeyboardInterrupt, SystemExit):
        sys.__unraisablehook__(lost)
        return
    number = signal.SIGINT if lost.exc_type is KeyboardInterrupt else signal.SIGTERM
    threading.Timer(0.05, signal.raise_signal, [number]).start()


def _cache_compilations() -> None:
    """Keep JAX's compiled code between runs. Set through the environment, which worker processes inherit."""
    home = (
        os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    )
    folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or Path(home, "bayesecg", "jax"))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_ENTRY_SIZE_BYTES", "-1")
