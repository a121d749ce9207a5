"""Flags that several commands share, so that each means one thing everywhere."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from bayesecg.cli import tasks

FILE = click.Path(dir_okay=False, path_type=Path)


class Seconds(click.ParamType):
    """A time, as `90`, `1:30` or `0:01:30`."""

    name = "time"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            parts = [float(part) for part in str(value).split(":")]
        except ValueError:
            parts = []
        if not 1 <= len(parts) <= 3 or not all(0 <= part < math.inf for part in parts):
            self.fail(f"{value!r} is not a time: give seconds, m:s or h:m:s", param, ctx)
        return sum(part * 60**place for place, part in enumerate(reversed(parts)))


class Tasks(click.ParamType):
    """One task, or several with commas between them."""

    name = "task"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        try:
            return tasks.joined(value)
        except ValueError as error:
            self.fail(str(error), param, ctx)


def together(*decorators: Callable) -> Callable:
    def decorate(function: Callable) -> Callable:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def model(names: str) -> Callable:
    return click.option("--model", metavar="NAME_OR_FILE", help=names)


def method(names: str) -> Callable:
    return click.option("--method", metavar="NAME", help=names)


def output(formats: str) -> Callable:
    return click.option("-o", "--output", type=FILE, help=formats)


reading = together(
    click.option("--fs", type=float, metavar="HZ", help="Sampling rate, for files that do not state it."),
    click.option(
        "--lead",
        "leads",
        multiple=True,
        metavar="NAME",
        help="A lead, by name or by position from 0. Repeat it, or use commas. Default: every ECG lead.",
    ),
    click.option("--start", type=Seconds(), help="Where to begin: seconds, m:s or h:m:s."),
    click.option(
        "--stop", type=Seconds(), help="Where to end. Times in results count from the record's start."
    ),
    click.option(
        "--decimal", type=click.Choice([".", ","]), help="Decimal mark of a text file that is ambiguous."
    ),
)
force = click.option("--force", is_flag=True, help="Replace files that exist.")
plot = click.option("--plot", type=FILE, help="Draw the result: .png, .pdf or .svg.")
pictures = together(plot, click.option("--report", type=FILE, help="Write one self-contained .html page."))
params = click.option("--params", type=FILE, help="Parameters: a fit's .nc, or a .json of names and values.")
seed = click.option(
    "--seed", type=click.IntRange(0, 2**32 - 1), metavar="N", help="Seed of the random numbers. Default: 0."
)
r_peaks = click.option(
    "--r-peaks",
    type=FILE,
    help="Your own beats: WFDB annotations, a result with r_peak, or a list of sample numbers.",
)
window = click.option(
    "--window", type=Seconds(), help="Give a row for each window of this length. Default: the whole record."
)
draws = click.option(
    "--draws", type=click.IntRange(0), metavar="N", help="Joint draws of each measurement, kept in .nc."
)
frequency = click.option(
    "--frequency", type=float, metavar="HZ", help="Of the mains. Default: 50 or 60, detected."
)
heart_rate = click.option(
    "--heart-rate", metavar="LOW-HIGH", help="The range in beats a minute, for animals: 300-900 for a mouse."
)
add = click.option(
    "--add", metavar="FILE", help="A .py file with a block of your own, to add to the default model."
)
