"""Every speed figure in one run, with peak memory: `python -m benchmarks.speed [GROUP ...]`.

Each group runs in a process of its own, so that its peak memory is its own.
"""

import importlib
import json
import pkgutil
import resource
import subprocess
import sys
from importlib.metadata import version

from benchmarks import speed
from benchmarks.common import table

GROUPS = [module.name for module in pkgutil.iter_modules(speed.__path__) if module.name != "__main__"]


def measure_here(group: str) -> None:
    figures = importlib.import_module(f"benchmarks.speed.{group}").measure()
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    figures[f"peak memory of the group `{group}` (MB)"] = peak / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    print(json.dumps(figures))


def main(groups: list[str]) -> None:
    if unknown := set(groups) - set(GROUPS):
        raise SystemExit(f"no group {min(unknown)}; the groups are {', '.join(GROUPS)}")
    rows = []
    for group in groups or GROUPS:
        print(f"timing {group}", file=sys.stderr)
        code = f"from benchmarks.speed.__main__ import measure_here; measure_here({group!r})"
        output = subprocess.run(
            [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True
        ).stdout
        figures = json.loads(output.splitlines()[-1])
        rows += [
            (label, f"{value:,.0f}" if value >= 100 else f"{value:.3g}") for label, value in figures.items()
        ]
    print(table(["figure", f"jax {version('jax')}"], rows))


if __name__ == "__main__":
    main(sys.argv[1:])
