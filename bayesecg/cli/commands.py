"""Each command's flags and help. The work is in the modules that they import when they run."""

from pathlib import Path
from typing import Any

import click

from bayesecg.cli import options

RECORDS = """RECORD is a WFDB record, physionet:DATABASE/RECORD, or an EDF, MATLAB, NumPy, netCDF or text
file. With - it is text on standard input, and results follow on standard output as samples arrive."""
READ_WHOLE = RECORDS.partition(" With -")[0]
SAMPLE_FORMATS = "Result: .nc, .csv, .tsv, .hea (WFDB), or - for CSV on standard output."


@click.command()
@click.option(
    "--plot", type=options.FILE, help="Where to draw. Default: bayesecg-demo.png, replaced each time."
)
@options.output("Also keep the result: .nc, .csv, .tsv or .hea (WFDB).")
@options.seed
@options.force
def demo(**flags: Any) -> None:
    """Simulate a noisy ECG, denoise it, and draw the result."""
    from bayesecg.cli.simulating import run_demo

    run_demo(**flags)


@click.command(epilog=RECORDS)
@click.argument("record")
@options.output(SAMPLE_FORMATS)
@options.pictures
@options.reading
@options.model("sameni2007, akhbari2012, akhbari2012-2, dipole, or a .py file. Default: the best we have.")
@options.method("ekf or ukf (causal filters), eks or uks (their smoothers).")
@click.option(
    "--adapt", is_flag=True, default=None, help="For the papers' models: follow a changing noise level."
)
@options.params
@options.r_peaks
@options.force
@options.add
@options.heart_rate
def denoise(**flags: Any) -> None:
    """Estimate the clean ECG, with a credible band."""
    _run("denoise", flags)


@click.command(epilog=RECORDS)
@click.argument("record")
@options.output(SAMPLE_FORMATS)
@options.pictures
@options.reading
@options.frequency
@options.model("warmerdam2017. Default: the best we have.")
@click.option(
    "--lag", type=float, metavar="SECONDS", help="Smooth with a fixed lag. Default: the whole record."
)
@click.option("--qrs-width", metavar="WIDTH", help="For warmerdam2017: adult, infant, fetus, or seconds.")
@options.params
@options.force
def mains(**flags: Any) -> None:
    """Remove mains hum and its harmonics, without ringing."""
    _run("mains", flags)


@click.command(epilog=RECORDS)
@click.argument("record")
@options.output(
    "Result: .nc, .csv, .tsv, or WFDB annotations such as 100.wave. Default: CSV on standard output."
)
@options.pictures
@options.reading
@options.model("lin2012. Default: the best we have.")
@options.method("mpf for the marginalized particle filter. Default: auto.")
@click.option("--particles", type=int, metavar="N", help="How many, for mpf.")
@options.seed
@options.r_peaks
@options.force
@options.heart_rate
def delineate(**flags: Any) -> None:
    """Mark the P, QRS and T waves of each beat, with error bars."""
    _run("delineate", flags)


@click.command(epilog=READ_WHOLE + " For research only: not for fetal monitoring.")
@click.argument("record")
@options.output(SAMPLE_FORMATS + " Only .nc keeps the beats.")
@options.pictures
@options.reading
@options.force
def fetal(**flags: Any) -> None:
    """Separate a fetus's ECG from its mother's, in abdominal leads."""
    _run("fetal", flags)


@click.command(epilog=READ_WHOLE + " With - it is text on standard input.")
@click.argument("record")
@options.output("Result: .nc, .csv, .tsv, or - for CSV on standard output. Default: a table to read.")
@options.pictures
@options.reading
@options.window
@options.draws
@options.r_peaks
@options.heart_rate
@options.seed
@options.force
def measure(**flags: Any) -> None:
    """Measure the dominant beat's intervals, axes and amplitudes."""
    _run("measure", flags)


@click.command(
    epilog=READ_WHOLE + " With - it is text on standard input. For beats with no signal, give WFDB "
    "annotations as RECORD, or --r-peaks alone. For research only: it makes no diagnosis."
)
@click.argument("record", required=False)
@options.output(
    "Result: .nc; .csv, .tsv or -, with a row for each beat, or each window; or WFDB annotations such as "
    "100.rhy. Default: a table to read."
)
@options.pictures
@options.reading
@options.window
@options.r_peaks
@options.heart_rate
@options.seed
@options.force
def rhythm(**flags: Any) -> None:
    """Find fibrillation and ectopic beats, and measure heart rate variability."""
    if not (flags["record"] or flags["r_peaks"]):
        raise click.UsageError("Give a RECORD, or its beats with --r-peaks.")
    _run("rhythm", flags)


@click.command(
    epilog="Without --stop, 30 s of a record are fitted. With several records the fit is hierarchical."
)
@click.argument("records", nargs=-1, required=True, metavar="RECORD...")
@options.output("The fit, as .nc in ArviZ's schema. `denoise --params` takes it.")
@options.pictures
@options.reading
@options.model(
    "sameni2007 (the default), akhbari2012, akhbari2012-2, dipole, heart, warmerdam2017, or a .py file."
)
@options.method("nuts, laplace, map, mle, or pmmh for particle MCMC. Default: nuts where it applies.")
@click.option(
    "--priors", type=options.FILE, help="A fit of several records, whose population serves as the prior."
)
@click.option("--predictive", is_flag=True, help="Also store prior and posterior predictive draws.")
@click.option("--chains", type=click.IntRange(1), metavar="N", help="How many chains.")
@click.option("--draws", type=click.IntRange(1), metavar="N", help="Draws kept of each chain.")
@click.option("--warmup", type=click.IntRange(0), metavar="N", help="Draws spent tuning each chain.")
@options.seed
@options.force
@options.add
@options.heart_rate
def fit(**flags: Any) -> None:
    """Fit a model's parameters to a record, and check the fit."""
    from bayesecg.cli.fitting import run_fit

    run_fit(**flags)


@click.command()
@options.output(
    "Record: .nc (which keeps the truth too), .csv, .tsv or .hea. Default: CSV on standard output."
)
@options.plot
@click.option("--seconds", type=options.Seconds(), default=30.0, show_default=True, help="Length.")
@click.option("--fs", type=float, default=250.0, show_default=True, metavar="HZ", help="Sampling rate.")
@click.option("--heart-rate", type=float, default=70.0, show_default=True, metavar="BPM", help="On average.")
@click.option(
    "--variability", type=float, metavar="SHARE", help="SD of the RR interval over its mean. Default: 0.04."
)
@click.option("--snr", type=float, metavar="DB", help="Signal-to-noise ratio; inf for no noise. Default: 10.")
@click.option("--noise", metavar="COLOUR", help="white (the default), pink, brown, or β of a 1/f^β spectrum.")
@click.option("--wander", type=float, metavar="MV", help="Amplitude of baseline wander. Default: none.")
@click.option("--mains", type=float, metavar="HZ", help="Add hum at this frequency.")
@click.option("--leads", type=int, metavar="N", help="How many views of the heart. Default: 1.")
@options.model("Draw from this model, with its own noise, and not from McSharry's generator.")
@options.params
@options.seed
@options.force
def simulate(**flags: Any) -> None:
    """Make a synthetic ECG whose truth is known."""
    from bayesecg.cli.simulating import run_simulate

    run_simulate(**flags)


@click.command(
    epilog="Run the same command again to resume: finished records are kept, and the rest are done."
)
@click.argument("task", type=options.Tasks())
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="Folder for the results and summary.csv.",
)
@click.option(
    "--format",
    "extension",
    help="Extension of each result, as for -o of TASK. Default: nc, and csv for measure.",
)
@click.option("--plot", is_flag=True, help="Also draw each record, as .png.")
@click.option("--report", is_flag=True, help="Also write a page for each record, as .html.")
@click.option(
    "--workers", type=click.IntRange(1, 1024), metavar="N", help="Local processes. Default: one a core."
)
@click.option("--scheduler", metavar="ADDRESS", help="A Dask cluster whose workers see both folders.")
@options.reading
@options.model("As for TASK.")
@options.method("As for TASK.")
@options.params
@options.frequency
@options.seed
@click.option("--force", is_flag=True, help="Redo records that are finished.")
@options.add
@options.heart_rate
@options.window
@options.draws
@click.option("--r-peaks", metavar="EXTENSION", help="Your own beats, beside each record: atr for 100.atr.")
@click.option("--match", metavar="PATTERN", help="Only the records whose paths match, as in '*.hea'.")
def batch(**flags: Any) -> int:
    """Run a task on every record in a folder, on Dask.

    TASK is denoise, mains, delineate, fetal, measure or rhythm, or several, as in denoise,delineate or
    measure,rhythm. The numbers of measure and rhythm go into one table, summary.csv.
    """
    from bayesecg.cli.batch import run_batch

    return run_batch(**flags)


def _run(task: str, flags: dict[str, Any]) -> None:
    from bayesecg.cli.jobs import run_command

    run_command(task, **flags)


ALL = [demo, denoise, mains, delineate, fetal, measure, rhythm, fit, simulate, batch]
