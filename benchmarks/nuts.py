"""Fit `sameni2007` to 30 s of each of Akhbari's ten normal-sinus records, with `fit_record`'s defaults.

    python -m benchmarks.nuts [RECORD ...]

The diagnostics are ArviZ's. The first record's times include compilation.
"""

import argparse
import time

import arviz as az

import bayesecg
from benchmarks.common import DATA, table

RECORDS = ("16265", "16272", "16273", "16420", "16483", "16539", "16773", "16786", "17052", "17453")
HEADER = (
    *("record", "draws a chain", "largest R-hat", "least bulk ESS", "least tail ESS", "divergences"),
    *("gradients a draw", "CPU s", "wall s", "warnings", "meets targets"),
)


def measure(record: str) -> list[object]:
    signal = bayesecg.read(DATA / "nsrdb" / f"{record}m.mat")
    wall, cpu = time.perf_counter(), time.process_time()
    fit = bayesecg.fit_record(signal.isel(time=slice(30 * 128)), progress=False)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    rows, stats = az.summary(bayesecg.to_arviz(fit), round_to="none"), fit["sample_stats"]
    r_hat, ess, divergences = rows["r_hat"].max(), rows["ess_bulk"].min(), int(stats["diverging"].sum())
    notes = fit.attrs.get("warnings", "").splitlines()
    return [
        *(
            record,
            stats.sizes["draw"],
            f"{r_hat:.4f}",
            round(ess),
            round(rows["ess_tail"].min()),
            divergences,
        ),
        *(float(stats["n_steps"].mean()), round(cpu), round(wall)),
        "; ".join(notes) or "none",
        "yes" if r_hat <= 1.01 and ess >= 400 and not divergences and not notes else "no",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", nargs="*", default=RECORDS)
    print(table(HEADER, []), flush=True)
    for record in parser.parse_args().records:
        print(table(HEADER, [measure(record)]).splitlines()[-1], flush=True)


if __name__ == "__main__":
    main()
