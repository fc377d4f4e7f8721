"""Where a model puts the weight along one pixel's ray: the thesis's figure 4.4."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

_COARSE, _FINE, _F_DD = "#0072b2", "#d55e00", "#1a1a1a"
_LOG_BEYOND = 20  # A ray whose far is this many times its near gets a logarithmic axis.


class Histogram(NamedTuple):
    """`weights[i]` is the chance that the ray ends between `edges[i]` and `edges[i + 1]`."""

    edges: Float[Any, "n+1"]
    weights: Float[Any, "n"]


class RayProfile(NamedTuple):
    """One ray. Distances are as in a `Rendering`: along the camera's axis, in the user's units."""

    near: float
    far: float
    fine: Histogram  # h^f
    distance: float
    coarse: Histogram | None = None  # h^c, if there is more than one pass.
    coarse_distance: float | None = None
    f_dd: Histogram | None = None  # In bins much narrower than the coarse intervals.
    smoothed: Histogram | None = None  # The form of f_dd that the fine edges are drawn from.


def ray_picture(profile: RayProfile) -> np.ndarray:
    """A plot of one ray, as uint8 `[height, width, 3]`."""
    figure = Figure(figsize=(6.4, 3.6), dpi=100, layout="constrained")
    axes = figure.add_subplot()
    _draw(axes, profile, "")
    _add_legend(figure, [axes], columns=4)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def plot_rays(
    rows: Sequence[Sequence[tuple[str, RayProfile]]], photo: np.ndarray, x: int, y: int
) -> Figure:
    """A panel for each title and profile, beside the `photo` with the pixel marked."""
    columns = max(map(len, rows))
    figure = Figure(figsize=(2.6 + 4.6 * columns, 0.7 + 2.8 * len(rows)), layout="constrained")
    grid = figure.add_gridspec(len(rows), 1 + columns, width_ratios=[2.6] + [4.6] * columns)
    beside = figure.add_subplot(grid[:, 0], xticks=[], yticks=[], title=f"pixel ({x}, {y})")
    beside.imshow(photo)
    beside.plot(x, y, "o", ms=10, mfc="none", mec="red", mew=2)
    panels = []
    for i, row in enumerate(rows):
        for j, (title, profile) in enumerate(row, 1):
            panels.append(figure.add_subplot(grid[i, j]))
            _draw(panels[-1], profile, f"{title}, ")
    _add_legend(figure, panels, columns=4 if columns == 1 else 8)
    return figure


def _draw(axes: Axes, profile: RayProfile, title: str) -> None:
    """Each curve is a density over the axis as drawn, so that its area is its weight."""
    log = 0 < _LOG_BEYOND * profile.near < profile.far

    def curve(histogram: Histogram | None, label: str, **style: Any) -> None:
        if histogram is not None:
            widths = np.diff(np.log(histogram.edges) if log else histogram.edges)
            density = histogram.weights / np.where(widths > 0, widths, np.inf)
            axes.stairs(density, histogram.edges, label=label, **style)

    curve(profile.coarse, "$h^c$", color=_COARSE, fill=True, alpha=0.35)
    curve(profile.fine, "$h^f$", color=_FINE, fill=True, alpha=0.5)
    curve(profile.f_dd, "$f_{dd}$", color=_F_DD, lw=1.3)
    curve(profile.smoothed, "smoothed $f_{dd}$", color="#009e73", lw=1.3)

    top = axes.get_ylim()[1]
    passes = [
        ("coarse", profile.coarse, profile.coarse_distance, _COARSE, -0.05 * top),
        ("fine", profile.fine, profile.distance, _FINE, -0.12 * top),
    ]
    for name, histogram, distance, colour, height in passes:
        if histogram is not None and distance is not None:
            heights = np.full_like(histogram.edges, height)
            axes.plot(histogram.edges, heights, "|", color=colour, ms=8, label=f"{name} edges")
            axes.axvline(distance, color=colour, ls=":", lw=1, label=f"{name} depth")

    axes.set_yticks([tick for tick in axes.get_yticks() if 0 <= tick <= top])
    axes.set(xlabel="distance", ylabel=f"weight per unit{' of log' if log else ''}")
    end = profile.far
    if log:
        # In NDC the last interval runs to infinity, and would take half of the axis.
        end = min(end, 2 * max(h.edges[-2] for h in (profile.coarse, profile.fine) if h))
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    axes.set(xlim=(profile.near, end), ylim=(-0.17 * top, top))
    opacity = profile.fine.weights.sum()
    axes.set_title(f"{title}opacity {opacity:.2f}", fontsize="medium", parse_math=False)


def _add_legend(figure: Figure, panels: Sequence[Axes], columns: int) -> None:
    entries: dict[str, Artist] = {}
    for axes in panels:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(
        entries.values(), list(entries), loc="outside lower center", ncols=columns, frameon=False
    )
