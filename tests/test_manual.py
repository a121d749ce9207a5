"""Every example in the manual runs, and every link in it leads somewhere."""

import json
import re
import shlex
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import bayesecg
from bayesecg.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def label(path):
    return str(path.relative_to(ROOT))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def short_record(_, leads, **__):
    """Stands in for the tutorial's record, which is on PhysioNet."""
    return bayesecg.simulate_ecg(6, fs=100, snr=20)["signal"].expand_dims(lead=[leads], axis=1)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=label)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    if page.name == "tutorial.md":
        monkeypatch.setattr(bayesecg, "read", short_record)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "__main__"}
    for code in examples(page):
        exec(compile(code, label(page), "exec"), namespace)


def commands(page):
    """The arguments of each `bayesecg` command that a page shows."""
    lines = re.findall(
        r"(?:^ *|`|\| )bayesecg ([a-z]+ [^`|#\n]*)(?=`| \| bayesecg| +#|$)", page.read_text(), re.MULTILINE
    )
    return [words for words in map(shlex.split, lines) if words[0] in main.cli.commands]


def test_the_readmes_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [main.run(words) for words in commands(ROOT / "README.md")] == [0, 0, 0, 0]


def test_every_flag_in_the_manual_exists():
    shown = [words for page in PAGES for words in commands(page)]
    assert len(shown) > 15
    for name, *words in shown:
        flags = {flag for option in main.cli.commands[name].params for flag in option.opts}
        assert {word for word in words if re.match(r"--?[a-z]", word)} <= flags | {"--help"}


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=label)
def test_a_notebook_runs_and_is_stored_with_its_pictures(path, tmp_path):
    assert "image/png" in json.dumps(json.loads(path.read_text())["cells"])
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook, timeout=600, kernel_name="python3", resources={"metadata": {"path": tmp_path}}
    ).execute()
