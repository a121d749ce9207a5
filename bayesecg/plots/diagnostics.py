"""Diagnostics of a fit: a summary table, trace plots of the chains, and plots of the residual checks."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from bayesecg.inference.fitting import convergence
from bayesecg.inference.fitting.residuals import check_residuals
from bayesecg.plots.style import ESTIMATE, INPUT, REMOVED, WAVES, Z95, tidy

COLOURS = (ESTIMATE, REMOVED, WAVES["p"], WAVES["t"], "#e69f00", "#56b4e9")
_MOST_PANELS, _COLUMNS = 20, 5


def summary(fit: xr.DataTree) -> pd.DataFrame:
    """A row for each element of each parameter: mean, SD, 95% interval, and for chains ESS and R-hat."""
    names, _, draws = _elements(fit)
    if draws[..., 0].size == 1:
        return pd.DataFrame({"estimate": draws[0, 0]}, names)
    low, high = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    columns = {
        "mean": draws.mean(axis=(0, 1)),
        "sd": draws.std(axis=(0, 1), ddof=1),
        "2.5%": low,
        "97.5%": high,
    }
    if _has_chains(fit):
        columns |= {
            "ess_bulk": convergence.ess_bulk(draws).round(),
            "ess_tail": convergence.ess_tail(draws).round(),
        }
        columns["r_hat"] = convergence.r_hat(draws)
    return pd.DataFrame(columns, names)


def draw_fit(figure: FigureBase, fit: xr.DataTree) -> None:
    """Trace plots above the residual checks. If there are too many parameters, show the worst by R-hat."""
    try:
        checks = check_residuals(fit)
    except ValueError:  # records of one step have no innovations to check
        checks = None
    heights = (1,) if checks is None else (2.1, 1)
    above, *below = np.ravel(figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False))
    (names, units, draws), table = _elements(fit), summary(fit)
    order = np.argsort(-table["r_hat"].to_numpy()) if "r_hat" in table else np.arange(len(names))
    shown = np.sort(order[:_MOST_PANELS])
    above.suptitle(_convergence_title(fit, table, len(shown)), fontsize=10)
    columns = min(_COLUMNS, int(np.ceil(np.sqrt(len(shown)))))
    for place, index in enumerate(shown):
        axes = tidy(above.add_subplot(-(-len(shown) // columns), columns, place + 1))
        axes.set_title(names[index] + (f" ({units[index]})" if units[index] else ""), fontsize=9)
        axes.tick_params(labelsize=8)
        _draw_draws(axes, fit, draws[..., index])
    if checks is not None:
        draw_checks(below[0], checks)


def draw_checks(figure: FigureBase, checks: xr.Dataset) -> None:
    """Plot the innovations' autocorrelation, their moving mean square γ, and the intervals' coverage.

    If the model has an observed site named `y`, only that site is shown.
    """
    names = list(map(str, checks["series"].values))
    shown = ([name for name in names if name.partition("[")[0] == "y"] or names)[: len(COLOURS)]
    whiteness, gamma, calibration = map(tidy, figure.subplots(1, 3, width_ratios=(1, 1.3, 0.8)))
    for name, colour in zip(shown, COLOURS, strict=False):
        own = checks.sel(series=name)
        look: dict[str, Any] = {"color": colour, "linewidth": 1.0}
        p = float(own["whiteness_p"])
        label = f"{name}: Ljung-Box p " + ("< 0.001" if p < 0.001 else f"= {p:.2g}")
        whiteness.plot(own["lag"], own["autocorrelation"], ".-", label=label, **look)
        gamma.plot(own["time"], own["gamma"], label=f"{name}: {float(own['mean_gamma']):.2f} overall", **look)
        label = f"{name}: {float(own['coverage'].sel(level=0.95)):.1%} within 95%"
        calibration.plot(own["level"], own["coverage"], ".-", label=label, **look)

    chance: dict[str, Any] = {"color": INPUT, "alpha": 0.35, "linewidth": 0}
    limit, window = Z95 / np.sqrt(float(checks["count"].sel(series=shown).min())), checks.attrs["window"]
    whiteness.axhspan(-limit, limit, **chance)
    whiteness.set(title="Whiteness of the innovations", xlabel="lag (steps)", ylabel="autocorrelation")
    bend = 2 / (9 * window)  # Wilson and Hilferty's limits for a chi-square over its degrees of freedom
    low, high = (max(1 - bend + z * np.sqrt(bend), 0) ** 3 for z in (-Z95, Z95))
    gamma.axhspan(low, high, **chance)
    unit = checks["time"].attrs.get("units")
    gamma.set(
        title=f"Sameni's γ over {window} steps", xlabel=f"time ({unit})" if unit else "time", ylabel="γ"
    )
    gamma.set_ylim(0, max(2.0, min(gamma.get_ylim()[1], 10.0)))
    calibration.plot([0, 1], [0, 1], color=INPUT, linewidth=1.0, zorder=1)
    calibration.set(title="Calibration", xlabel="prediction interval", ylabel="share of data inside")
    for axes in (whiteness, gamma, calibration):
        axes.title.set_fontsize(10)
        axes.legend(fontsize=8, framealpha=0.8, edgecolor="none")


def _has_chains(fit: xr.DataTree) -> bool:
    return fit.attrs.get("method") not in ("map", "laplace") and fit["posterior"].sizes["draw"] >= 8


def _elements(fit: xr.DataTree) -> tuple[list[str], list[str], np.ndarray]:
    """The name, the unit and the draws (chain, draw, element) of each element of the posterior."""
    names, units, columns = [], [], []
    for name, variable in fit["posterior"].to_dataset().items():
        variable = variable.transpose(..., "chain", "draw")
        for index in np.ndindex(variable.shape[:-2]):
            labels = ", ".join(
                str(variable[dim].values[at]) for dim, at in zip(variable.dims, index, strict=False)
            )
            names.append(f"{name}[{labels}]" if index else str(name))
            units.append(variable.attrs.get("units", ""))
            columns.append(np.asarray(variable, float)[index])
    return names, units, np.stack(columns, axis=-1)


def _draw_draws(axes: Axes, fit: xr.DataTree, draws: np.ndarray) -> None:
    if draws.size == 1:
        axes.set_axis_off()
        axes.text(
            0.5, 0.6, f"{draws.item():.4g}", ha="center", size=14, color=ESTIMATE, transform=axes.transAxes
        )
    elif _has_chains(fit):
        for chain, own in enumerate(draws):
            axes.plot(own, color=COLOURS[chain % len(COLOURS)], linewidth=0.5, alpha=0.7)
        if "diverging" in fit["sample_stats"].data_vars:
            where = fit["sample_stats"].to_dataset()["diverging"].values.astype(bool)
            axes.plot(np.nonzero(where)[1], draws[where], "kx", markersize=4)
    else:
        axes.hist(draws.ravel(), 25, color=ESTIMATE)
        axes.set_yticks([])


def _convergence_title(fit: xr.DataTree, table: pd.DataFrame, shown: int) -> str:
    text = f"{fit.attrs.get('model', '')}, by {fit.attrs.get('method', '')}"
    if "r_hat" in table:
        text += f": R-hat at most {table['r_hat'].max():.3f}, bulk ESS at least {table['ess_bulk'].min():.0f}"
    if "diverging" in fit["sample_stats"].data_vars:
        text += f", {int(fit['sample_stats']['diverging'].sum())} divergences"
    return text + (f" ({shown} of {len(table)} parameters are shown)" if shown < len(table) else "")
