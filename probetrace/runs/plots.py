"""Figures, drawn without pyplot's global state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy import stats

from probetrace.evaluation.comparison import CONSTANT, EXACT, Score, is_exact


def new_figure(panels: int = 1, width: float = 6.4, height: float = 4.2) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * panels, height), layout="constrained")
    return figure, figure.subplots(1, panels)


def draw_errors(axes: Any, learned: Score, rivals: Sequence[Score], unit: str) -> None:
    """Error against "seconds" or "solves", with the errors' own uncertainty."""
    for number, name in enumerate(sorted({each.name for each in rivals})):
        points = [each for each in rivals if each.name == name and (each.error > 0 or name == EXACT)]
        if name == EXACT:
            axes.axvline(getattr(points[0], unit), color="black", linestyle="--", label=name)
        elif name == CONSTANT and points:
            axes.axhline(points[0].error, color="grey", linestyle=":", label=name)
        elif points:
            style = {"color": f"C{number}", "marker": "os^vD<>PXh"[number % 10], "markersize": 4, "linewidth": 1}
            _draw_curve(axes, points, unit, **style)
    _draw_curve(axes, [learned], unit, color="black", marker="*", markersize=13, linewidth=2, zorder=5)
    axes.set(xscale="log", yscale="log", xlabel=f"{unit} for each matrix", ylabel="error on held-out matrices")
    # A baseline that becomes exact runs off the bottom, and does not squeeze the rest.
    lowest = min(each.error for each in [learned, *rivals] if each.solves <= learned.solves)
    axes.set_ylim(max(axes.get_ylim()[0], lowest / 30), 2 * max(each.error for each in [learned, *rivals]) or None)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if np.divide(*axes.get_xlim()) > 0.01 else (1,)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.25)


def _draw_curve(axes: Any, points: Sequence[Score], unit: str, **style: Any) -> None:
    prices, errors, uncertainties = (
        [getattr(each, name) for each in points] for name in (unit, "error", "uncertainty")
    )
    axes.errorbar(prices, errors, uncertainties, label=points[0].name, capsize=2, **style)


def draw_trials(axes: Any, trials: Sequence[Mapping[str, Any]], wanted: float) -> None:
    """A plan's candidates. The choice is the leftmost below the line."""
    axes.axhline(wanted, color="grey", linestyle=":", label="wanted error")
    for number, each in enumerate(each for each in trials if each["seconds"] > 0):
        if is_exact(each["name"]):
            axes.axvline(each["seconds"], color="black", linestyle="--", label=each["name"])
        elif each["error"] > 0:
            marker = "os^vD"[number // 10 % 5]
            axes.plot(each["seconds"], each["error"], marker, color=f"C{number}", label=each["name"])
    axes.set(xscale="log", yscale="log", xlabel="seconds for each matrix", ylabel="error")
    axes.figure.legend(loc="outside right upper", fontsize=8, frameon=False)
    axes.grid(alpha=0.25)


def diagonal_picture(panels: Mapping[str, Any]) -> Figure:
    """A reference diagonal, its estimate and their difference: as images if they lie on a plane, or else as curves."""
    values = {name: np.array(each) for name, each in panels.items()}
    if "estimate" in values:
        values["reference - estimate"] = values["reference"] - values["estimate"]
    figure, all_axes = new_figure(len(values), width=3.6, height=3.2)
    for axes, (name, each) in zip(np.ravel(all_axes), values.items(), strict=True):
        if each.ndim == 1:
            axes.plot(each, linewidth=0.7)
        elif name in panels:
            figure.colorbar(axes.imshow(each, vmin=values["reference"].min(), vmax=values["reference"].max()))
        else:
            figure.colorbar(axes.imshow(each, cmap="RdBu", norm=CenteredNorm()))
        axes.set_title(name)
    return figure


def draw_histogram(axes: Any, deviations: np.ndarray) -> None:
    """With the normal curve of the same mean and standard deviation."""
    _, edges, _ = axes.hist(
        deviations, bins=int(np.clip(np.sqrt(len(deviations)), 5, 60)), density=True, color="#9db8d9"
    )
    if deviations.std() > 0:
        grid = np.linspace(edges[0], edges[-1], 200)
        axes.plot(grid, stats.norm.pdf(grid, deviations.mean(), deviations.std(ddof=1)), "k", label="normal")
    axes.set(xlabel="trace - estimate", ylabel="density")
    axes.locator_params(axis="x", nbins=6)


def learning_curves(histories: Mapping[str, Sequence[Sequence[float]]]) -> Figure:
    """The validation error and bias of several runs against their updates."""
    figure, (errors, biases) = new_figure(2, width=5.2)
    for label, history in histories.items():
        updates, error, bias = np.array(history[1:] or history).reshape(-1, 3).T
        errors.plot(updates, error, label=label.replace("$", r"\$"))
        biases.plot(updates, bias)
    errors.set(xlabel="updates", ylabel="error on validation matrices", yscale="log")
    biases.set(xlabel="updates", ylabel="mean of trace - estimate")
    errors.legend(fontsize=8)
    for axes in (errors, biases):
        axes.grid(alpha=0.25, which="both")
    return figure
