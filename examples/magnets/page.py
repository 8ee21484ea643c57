"""The tables and the picture of docs/validation.md, from `results`."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from calculations import HERE, METALS, RECIPES, SMALL
from energies import CHECKS
from keeping import folder_of, is_kept
from matplotlib.figure import Figure
from neutrons import MEASURED, Comparison, comparison, facts_of

from aiida_magnon.spectra.plots.canvas import with_gaps
from aiida_magnon.spectra.spinwaves.bands import band_path

PAGE = HERE.parents[1] / "docs" / "validation.md"
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_REMEDIED = {"EuO": "EuO-u8"}  # what a plain launch refuses, and the run that follows its advice
_STRONG = 0.02  # of the largest measured constant; a bond that is weaker in both is not listed
_COLUMNS = 4  # of the picture
Row = Sequence[str]


def _title(name: str) -> str:
    return name.partition("-")[0].translate(_SUBSCRIPTS)


def _number(value: float, digits: int = 3) -> str:
    return (
        np.format_float_positional(value, digits, unique=False, fractional=False, trim="k")
        .rstrip(".")
        .replace("-", "−")
    )


def _with_error(value: float, error: float) -> str:
    """To the first digit of the error, or to three digits."""
    places = max(min(-int(np.floor(np.log10(error))), 2 - int(np.floor(np.log10(abs(value))))), 0)
    return f"{value:z.{places}f} ± {max(error, 10**-places):.{places}f}".replace("-", "−")


def _percent(share: float) -> str:
    return f"{100 * share:+z.0f} %".replace("-", "−")


def _minutes(name: str) -> str:
    return f"{sum(facts_of(name)['cpu_seconds'].values()) / 60:.0f}"


def _temperature(found: Comparison) -> str:
    return "unstable" if found.temperature is None else f"{found.temperature:.0f}"


def _median(misses: Iterable[float]) -> str:
    return f"{100 * np.median(np.abs(list(misses))):.0f} %"


def _shown(magnet: str) -> Comparison:
    return comparison(_REMEDIED[magnet] if _is_refused(magnet) else magnet)


def _is_refused(magnet: str) -> bool:
    return not any(folder_of(magnet).glob("q*"))


def _magnets() -> Iterator[Row]:
    yield "magnet", "top of the band", "measured", "miss", "ordering temperature, K", "measured", "CPU, min"
    tops = []
    temperatures = []
    for magnet, measured in MEASURED.items():
        if not is_kept(magnet):
            yield _title(magnet), "not computed", "", "", "", f"{measured.temperature:g}", ""
            continue
        found = _shown(magnet)
        is_refused = _is_refused(magnet)
        ours = _with_error(found.ours.band_top, found.numerical_error)
        title = _title(magnet) + ": refused; with U = 8 eV" * is_refused
        title += ": k-mesh too coarse" * ("mesh_unconverged" in found.facts.get("warning_codes", ()))
        measures = _number(found.measured_top), _percent(found.miss), _temperature(found), f"{measured.temperature:g}"
        yield title, ours, *measures, _minutes(_REMEDIED[magnet] if is_refused else magnet)
        tops += [np.inf if is_refused else found.miss] * measured.counts
        temperatures.append(np.inf if is_refused else (found.temperature or 0) / measured.temperature - 1)
    yield "**median miss**", "", "", f"**{_median(tops)}**", f"**{_median(temperatures)}**", "", ""


def _constants() -> Iterator[Row]:
    yield "magnet", "bond, Å", "J", "measured"
    for magnet in filter(is_kept, MEASURED):
        constants = _shown(magnet).constants()
        largest = max(abs(theirs) for *_, theirs in constants)
        listed = [each for each in constants if max(abs(each[1]), abs(each[-1])) > _STRONG * largest]
        columns = [
            (f"{length:.2f}", _with_error(ours, error), f"{theirs:.3g}".replace("-", "−"))
            for length, ours, error, theirs in listed
        ]
        yield _title(magnet), *map("; ".join, zip(*columns, strict=True))


def _recipes() -> Iterator[Row]:
    yield "magnet", "PBE, fixed U", "PBEsol, fixed U", "LSDA, U from hp.x", "that U, eV"
    for magnet in SMALL:
        cells = [comparison(f"{magnet}-{recipe}") for recipe in RECIPES]
        (u,) = set(cells[-1].facts["hubbard_u"].values())
        yield _title(magnet), *(f"{_number(each.ours.band_top)} ({_percent(each.miss)})" for each in cells), f"{u:.1f}"
    misses = [[comparison(f"{magnet}-{recipe}").miss for magnet in SMALL] for recipe in RECIPES]
    yield "median miss", *map(_median, misses), ""
    yield "mean miss", *(f"{100 * np.abs(each).mean():.0f} %" for each in misses), ""
    minutes = (sum(int(_minutes(f"{magnet}-{recipe}")) for magnet in SMALL) for recipe in RECIPES)
    yield "CPU, min", *map(str, minutes), ""


def _files() -> Iterator[Row]:
    yield "the files were made for", "top of the band", "J at 4.17 Å", "band gap, eV"
    for title, name in (("the LSDA", "NiO-files-lda"), ("PBE", "NiO-files-pbe")):
        found = comparison(name)
        yield (
            title,
            _number(found.ours.band_top, 4),
            _number(found.constants()[-1][1]),
            f"{found.facts['band_gap']:.2f}",
        )


def _energies() -> Iterator[Row]:
    yield "magnet", "functional", "order", "total energies", "response", "difference"
    for name in filter(is_kept, CHECKS):
        check = CHECKS[name]
        facts = facts_of(name)
        functional = {"PZ": "LSDA"}.get(functional := facts_of(check.run)["functional"], functional)
        values = facts["total_energies"], facts["response"]
        yield _title(name), functional, check.order, *map(_number, values), _percent(values[1] / values[0] - 1)


def _metals() -> Iterator[Row]:
    yield "magnet", "q", "magnons", "their widths"
    for name in filter(is_kept, METALS):
        for point in facts_of(name)["points"]:
            q = ", ".join(f"{part:z.3g}" for part in point["q"])
            energies = (
                _with_error(each["energy"], each["error"]) if each["error"] else f"{each['energy']:z.0f}"
                for each in point["magnons"]
            )
            widths = (f"{each['width']:.0f}" for each in point["magnons"])
            yield _title(name), f"({q})", "; ".join(energies), "; ".join(widths)


TABLES = {table.__name__[1:]: table for table in (_magnets, _constants, _recipes, _files, _energies, _metals)}


def _markdown(rows: Iterable[Row]) -> str:
    head, *body = rows
    lines = ["| " + " | ".join(row) + " |" for row in (head, *body)]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]])


def with_tables(text: str) -> str:
    """With each table anew that follows a line like <!-- table: magnets -->."""
    return re.sub(
        r"(<!-- table: (\w+) -->\n)(?:\|.*\n)*", lambda found: f"{found[1]}{_markdown(TABLES[found[2]]())}\n", text
    )


def _picture() -> Figure:
    magnets = list(filter(is_kept, MEASURED))
    rows = math.ceil(len(magnets) / _COLUMNS)
    figure = Figure((3 * _COLUMNS, 2.8 * rows), layout="constrained")
    for place, magnet in enumerate(magnets, 1):
        axes = figure.add_subplot(rows, _COLUMNS, place)
        found = _shown(magnet)
        path = band_path(found.ours)
        q = path.q @ found.ours.reciprocal
        ours = axes.plot(*with_gaps(path.distances, found.ours.energies(q)), color="C0", linewidth=1.4)
        theirs = axes.plot(*with_gaps(path.distances, found.theirs.energies(q)), "k--", linewidth=0.9)
        places, names = zip(*path.labels, strict=True)
        axes.set_xticks(places, names, fontsize="x-small")
        axes.set(title=_title(magnet) + ", U = 8 eV" * (magnet in _REMEDIED), xlim=(0, places[-1]), ylim=(0, None))
        axes.grid(axis="x", linewidth=0.5)
    figure.supylabel("Energy (meV)")
    figure.legend(
        [ours[0], theirs[0]],
        ["computed", "from the constants fitted to neutron data"],
        loc="outside lower center",
        ncols=2,
    )
    return figure


def write() -> None:
    PAGE.write_text(with_tables(PAGE.read_text()))
    _picture().savefig(PAGE.with_name("magnets.png"), dpi=85)
