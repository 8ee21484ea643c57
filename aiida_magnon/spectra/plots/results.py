"""Plots of results and of what is fitted to them."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from aiida_magnon.errors import InputError
from aiida_magnon.spectra.analysis.exchange import Exchange
from aiida_magnon.spectra.neutrons.spectrum import Spectrum
from aiida_magnon.spectra.plots.canvas import edges, new_figure, plain
from aiida_magnon.spectra.result import Result

_ENERGY = "Energy (meV)"
_INTENSITY = "S(q, ω) (μB²/meV)"
_DECADES = 3


def dispersion_map(
    distances: ArrayLike,
    energies: ArrayLike,
    intensity: ArrayLike,
    *,
    labels: Sequence[tuple[float, str]] = (),
    peaks: Sequence[Sequence[float]] = (),
    errors: Sequence[Sequence[float | None]] = (),
    title: str = "",
) -> Figure:
    """S(q, ω), (n, m) μB²/meV, over `distances` along a path, (n,) Å⁻¹, and `energies`, (m,) meV.

    `labels` are pairs of distance and name; `peaks` holds a list of energies for each q. `errors`, laid out like them,
    become bars; a peak with an infinite one is drawn as a cross. A row of NaN, as for a q that failed, is drawn grey.
    """
    x, y = np.asarray(distances, float), np.asarray(energies, float)
    values = _curves(intensity, len(x), y)
    if (np.diff(x) < 0).any() or len(peaks) not in (0, len(x)):
        raise InputError("the distances must not decrease, and peaks must hold one list for each of them")
    if len(errors) and list(map(len, errors)) != list(map(len, peaks)):
        raise InputError("errors must hold one value for each of the peaks")
    figure = new_figure(title, 7.5, 4.8)
    axes = figure.subplots()
    # The strongest q, often next to a Bragg point, must not set the scale alone.
    summits = np.nan_to_num(values).max(axis=1)
    top = min(summits.max(), 10 * np.median(summits[summits > 0])) if summits.max() > 0 else 1.0
    norm = LogNorm(top / 10**_DECADES, top)
    colours = colormaps["magma"].with_extremes(bad="0.7")
    mesh = axes.pcolormesh(
        edges(x), edges(y), np.maximum(values, top / 10**_DECADES).T, norm=norm, cmap=colours, rasterized=True
    )
    figure.colorbar(mesh, label=_INTENSITY, extend="both")
    marks = np.full((3, sum(map(len, peaks))), np.nan)
    marks[:2] = np.repeat(x[: len(peaks)], list(map(len, peaks))), [energy for found in peaks for energy in found]
    if len(errors):
        marks[2] = np.array([error for found in errors for error in found], float)
    _mark(axes, *marks[:, marks[1] <= y.max()])
    lowest = min([y.min(), *marks[1]])
    axes.set(ylabel=_ENERGY, xlabel="Distance along the path (Å⁻¹)", xlim=edges(x)[[0, -1]])
    if y.max() > lowest:
        axes.set_ylim(lowest, y.max())
    if labels:
        names: dict[float, list[str]] = {}
        for place, name in labels:
            names.setdefault(round(place, 8), []).append("Γ" if name in ("G", "GAMMA") else plain(name))
            axes.axvline(place, color="white", linewidth=0.6, alpha=0.6)
        axes.secondary_xaxis("top").set_xticks(list(names), ["|".join(dict.fromkeys(same)) for same in names.values()])
    return figure


def _mark(axes: Axes, x: np.ndarray, y: np.ndarray, errors: np.ndarray) -> None:
    """An error that was not estimated is NaN."""
    for chosen, marker in ((~np.isinf(errors), "o"), (np.isinf(errors), "X")):
        if chosen.any():
            axes.plot(x[chosen], y[chosen], marker, color="cyan", mec="black", mew=0.6, ms=5, clip_on=False, zorder=3)
    if (known := np.isfinite(errors)).any():
        axes.errorbar(x[known], y[known], errors[known], fmt="none", ecolor="cyan", elinewidth=1, capsize=2, zorder=2.5)


def line_cuts(energies: ArrayLike, intensity: ArrayLike, names: Sequence[str], *, title: str = "") -> Figure:
    """One curve of S(q, ω), (n, m) μB²/meV, over `energies`, (m,) meV, for each of the n `names`."""
    x = np.asarray(energies, float)
    figure = new_figure(title, 7.5, 4.5)
    axes = figure.subplots()
    colours = colormaps["viridis"](np.linspace(0, 0.88, len(names)))
    lines = [
        axes.plot(x, y, color=colour)[0] for y, colour in zip(_curves(intensity, len(names), x), colours, strict=True)
    ]
    axes.set(xlabel=_ENERGY, ylabel=_INTENSITY, xmargin=0)
    every = max(-(-len(names) // 16), 1)  # a longer legend would not fit; the colours run in order
    shown = [plain(name) for name in names[::every]]
    axes.legend(lines[::every], shown, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return figure


def susceptibility_matrix(spectrum: Spectrum, *, title: str = "") -> Figure:
    """The real and imaginary parts of the nine elements of χ."""
    figure = new_figure(title, 10, 7)
    grid = figure.subplots(3, 3, sharex=True)
    noise = 1e-8 * np.abs(spectrum.chi).max()
    for (row, column), axes in np.ndenumerate(grid):
        axes.set_title(rf"$\chi_{{{'xyz'[row]}{'xyz'[column]}}}$")
        values = spectrum.chi[:, row, column]
        if column + 1 not in spectrum.columns:
            _note(axes, "not computed")
        elif np.abs(values).max() <= noise:
            _note(axes, "zero")
        else:
            lines = axes.plot(spectrum.energies, values.real, spectrum.energies, values.imag)
            axes.ticklabel_format(axis="y", scilimits=(-2, 3))
            if not figure.legends:
                figure.legend(lines, ("Re χ", "Im χ"), loc="outside right upper", frameon=False)
    figure.supxlabel(_ENERGY)
    figure.supylabel(f"χ (μB²/meV) at η = {spectrum.eta:g} meV")
    return figure


def coefficients(result: Result, *, title: str = "") -> Figure:
    """α, β and z of each Lanczos chain against the step."""
    _require_chains(result)
    figure = new_figure(title, 2 + 4 * len(result.columns), 7)
    grid = figure.subplots(3, len(result.columns), sharex="col", squeeze=False)
    for ipol, (top, middle, bottom) in zip(result.columns, grid.T, strict=True):
        chain = result.response.chains[ipol]
        step = np.arange(1, len(chain.alpha) + 1)
        dots = {"marker": ".", "linestyle": "", "markersize": 3, "rasterized": True}
        top.plot(step, chain.alpha.real, label="Re", **dots)
        top.plot(step, chain.alpha.imag, label="Im", **dots)
        for start, name in ((0, "even"), (1, "odd")):  # β leads to a step, and takes its number
            middle.plot(step[1:][start::2], chain.beta[:-1][start::2], label=name, **dots)
        for row, name in enumerate("xyz"):
            bottom.plot(step, np.abs(chain.zeta[:, row]), label=name, **dots)
        top.set(title=f"field along {'xyz'[ipol - 1]}", ylabel="α (Ry)")
        middle.set(ylabel="β (Ry)")
        bottom.set(xlabel="Lanczos step", ylabel="|z| (μB²)")
    for axes in grid[:, -1]:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, markerscale=3)
    return figure


def convergence(
    result: Result, energies: ArrayLike, eta: float, *, steps: Sequence[int] | None = None, title: str = ""
) -> Figure:
    """S(q, ω) from the first `steps` of the Lanczos chains; by default, from each fifth of them."""
    _require_chains(result)
    if steps is None:
        steps = step_counts(result.available_steps or result.steps)
    curves = [result.spectrum(energies, eta, steps=count).structure_factor() for count in steps]
    return line_cuts(energies, curves, [f"{count} steps" for count in steps], title=title)


def step_counts(total: int) -> list[int]:
    """Fifths of `total`. They share its parity: a chain of odd length has a pole at ω = 0 that an even one lacks."""
    return sorted({total - 2 * (total * part // 10) for part in range(5)})


def sum_rule(bounds: ArrayLike, moments: ArrayLike, expected: ArrayLike | None = None, *, title: str = "") -> Figure:
    """The `moments`, (n, 3) μB, that the sum rule gives up to `bounds`, (n,) meV, against the `expected` (3,)."""
    x = np.asarray(bounds, float)
    figure = new_figure(title, 7.5, 4.5)
    axes = figure.subplots()
    for axis, values in enumerate(_curves(np.transpose(moments), 3, x)):
        axes.plot(x, values, color=f"C{axis}", label=rf"$m_{'xyz'[axis]}$")
    if expected is not None:
        for axis, value in enumerate(np.asarray(expected, float)):
            axes.axhline(value, color="0.3", linestyle=":", label=None if axis else "ground state")
    wide = x.min() > 0 and x.max() > 100 * x.min()
    axes.set(xlabel="Upper bound (meV)", ylabel="Moment (μB)", xscale="log" if wide else "linear", xmargin=0)
    axes.legend(frameon=False)
    return figure


def exchange(fit: Exchange, *, title: str = "") -> Figure:
    """J against the distance, and by how much the model misses each magnon."""
    figure = new_figure(title, 9, 4)
    constants, misses = figure.subplots(1, 2)
    distances, values, errors = zip(
        *((shell.distance, shell.exchange, shell.error) for shell in fit.shells), strict=True
    )
    constants.errorbar(distances, values, errors, fmt="o", capsize=3)
    constants.set(xlabel="Distance (Å)", ylabel="J (meV)", title=r"$H = -\sum_{i \neq j} J_{ij}\, e_i \cdot e_j$")
    misses.plot(fit.computed, fit.fitted - fit.computed, "o")
    misses.set(xlabel="Magnon energy (meV)", ylabel="Model − computed (meV)", title=f"misfit {fit.misfit:.3g} meV rms")
    for axes in (constants, misses):
        axes.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    return figure


def _note(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, color="0.5", ha="center", va="center", transform=axes.transAxes)
    axes.set_yticks([])


def _curves(values: ArrayLike, count: int, x: np.ndarray) -> np.ndarray:
    curves = np.asarray(values, float)
    if not curves.size or x.ndim != 1 or curves.shape != (count, len(x)):
        raise InputError(f"cannot plot an array of shape {curves.shape}; give {count} curves of {x.size} values each")
    return curves


def _require_chains(result: Result) -> None:
    if result.solver != "lanczos":
        raise InputError("a reduced model has no Lanczos steps to plot; run magnon-engine with solver = 'lanczos'")
