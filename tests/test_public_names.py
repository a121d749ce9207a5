"""What is public stays for good: these lists may grow, and nothing may leave them."""

import inspect
import json
import subprocess
import sys
from pathlib import Path

import click
import pytest

import bayesecg
from bayesecg.cli import main

PROMISED = json.loads(Path(__file__).with_name("public_names.json").read_text())


def arguments(function):
    """The names, with a * before those that only go by keyword."""
    marks = {inspect.Parameter.KEYWORD_ONLY: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    return [marks.get(p.kind, "") + name for name, p in inspect.signature(function).parameters.items()]


def surface():
    found = {}
    for module in (bayesecg, bayesecg.models):
        for name in set(module.__all__) - {"models"}:
            found[f"{module.__name__}.{name}"] = arguments(getattr(module, name))
    (group,) = (value for value in vars(main).values() if isinstance(value, click.Group))
    for name, command in group.commands.items():
        found[f"bayesecg {name}"] = [
            flag for option in command.params for flag in option.opts + option.secondary_opts
        ]
    return {name: " ".join(found[name]) for name in sorted(found)}


def test_the_public_surface_is_the_promised_one():
    assert surface() == PROMISED


@pytest.mark.parametrize("module", [bayesecg, bayesecg.models], ids=["bayesecg", "models"])
def test_every_public_name_is_documented(module):
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    for name in module.__all__:
        assert getattr(module, name).__doc__
        assert f"`{name}" in reference


def test_importing_loads_nothing_heavy():
    code = "import sys, bayesecg.cli.main; print(*{'jax', 'xarray', 'matplotlib'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""
