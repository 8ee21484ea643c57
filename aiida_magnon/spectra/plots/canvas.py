"""What all plots share."""

import numpy as np
from matplotlib.figure import Figure


def new_figure(title: str, width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height), dpi=120, layout="constrained")
    if title:
        figure.suptitle(plain(title))
    return figure


def plain(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def edges(centres: np.ndarray) -> np.ndarray:
    """The borders of the cells round `centres`; the outer cells are as wide as their neighbours allow."""
    if np.ptp(centres) == 0:
        return centres[0] + np.linspace(-0.05, 0.05, len(centres) + 1)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
