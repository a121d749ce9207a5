"""Every example in the manual runs, and every link in it leads somewhere."""

import json
import re
import shlex
from pathlib import Path

import nbformat
import pytest
from inline_batches import run_inline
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


def follow_the_tutorials_commands(page, monkeypatch):
    """Simulated strips stand in for those on PhysioNet. The groups differ in rate, and so in QTc."""
    (folder := Path("data/ptbxl")).mkdir(parents=True)
    labels = ["record,patient,statements"]
    for index in range(8):
        name, (statements, rate) = f"{30 + index:05}_hr", [("LVH SR", 85), ("NORM SR", 60)][index % 2]
        strip = bayesecg.simulate_ecg(6, fs=125, heart_rate=rate + index, snr=25, leads=2, seed=index)
        bayesecg.save(strip["signal"].assign_coords(lead=["II", "V5"]), folder / f"{name}.hea")
        labels.append(f"{name},{index},{statements}")
    (folder / "labels.csv").write_text("\n".join(labels))
    run_inline(monkeypatch)
    assert [main.run(words) for words in commands(page)] == [0, 0]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=label)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    if page.name == "tutorial.md":
        follow_the_tutorials_commands(page, monkeypatch)
    namespace = {"__name__": "__main__"}
    for code in examples(page):
        exec(compile(code, label(page), "exec"), namespace)
    if page.name == "tutorial.md":
        means = namespace["table"].groupby("group")["qtc"].mean()
        assert namespace["middle"] == pytest.approx(means["LVH"] - means["NORM"], abs=2)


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
