"""What all pictures share: the Axes, the colours, and text that is never read as mathematics."""

from __future__ import annotations

import textwrap
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._extras import require
from spatialpanel._typing import Floats
from spatialpanel.errors import DataError, ModelError, check_option, listing
from spatialpanel.panel.clock import match_periods

#: Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9"
COLOURS = (BLUE, ORANGE, GREEN, RED, SKY, "#CC79A7", "#F0E442", "#000000")
GREY = "#666666"
_MARKERS = "osD^vPX*"
#: Names come from users, and may hold dollar signs.
PLAIN = {"parse_math": False, "usetex": False}


def matplotlib(module: str) -> Any:
    return require(f"matplotlib.{module}", "plot", "Plotting")


def canvas(ax: Any, height: float = 4.0, width: float = 6.4) -> Any:
    """The caller's Axes, or those of a new figure. Ask last, so that an error leaves no figure."""
    if ax is None:
        return matplotlib("pyplot").subplots(figsize=(width, height), layout="constrained")[1]
    if not isinstance(ax, matplotlib("axes").Axes):
        raise ModelError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def style(k: int) -> dict[str, str]:
    """The k-th series differs in its marker too, for print in grey."""
    return {"color": COLOURS[k % len(COLOURS)], "marker": _MARKERS[k % len(_MARKERS)]}


def name_axes(ax: Any, x: str, y: str) -> None:
    ax.set_xlabel(x, **PLAIN)
    ax.set_ylabel(y, **PLAIN)


def legend(ax: Any, handles: Sequence[Any], columns: int = 3, title: str | None = None) -> None:
    """Below the x axis and its label, where it hides neither data nor the caller's title.

    In a figure without a layout engine it would be cut off there, so it goes inside.
    """
    place: dict[str, Any] = {"loc": "best", "fontsize": "small"}
    if ax.figure.get_layout_engine() is not None:
        depth = (ax.bbox.y0 - (ax.xaxis.get_tightbbox() or ax.bbox).y0) / ax.figure.dpi
        down = matplotlib("transforms").ScaledTranslation(0.0, -depth, ax.figure.dpi_scale_trans)
        place = {"loc": "upper center", "ncols": columns, "frameon": False, "columnspacing": 1.2}
        place |= {"bbox_to_anchor": (0.5, 0.0), "bbox_transform": ax.transAxes + down}
    # Labels are set afterwards, since matplotlib would skip one that starts with an underscore.
    box = ax.legend(handles, ["-"] * len(handles), title=title, handletextpad=0.5, **place)
    box.get_title().set(**PLAIN)
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **PLAIN)


def rule(ax: Any, *, x: float | None = None, y: float | None = None) -> None:
    """Thin lines of reference."""
    if x is not None:
        ax.axvline(x, color="grey", linewidth=0.8, zorder=1)
    if y is not None:
        ax.axhline(y, color="grey", linewidth=0.8, zorder=1)


def cloud(ax: Any, x: Floats, y: Floats) -> Any:
    """Points, fainter and smaller the more there are."""
    crowd = np.clip(np.log10(len(x)) - 1.7, 0.0, 3.0)
    look = {"markersize": 5 - crowd, "alpha": 0.85 / (1 + crowd), "rasterized": len(x) > 5000}
    return ax.plot(x, y, "o", color=BLUE, markeredgewidth=0, **look)[0]


def along(ax: Any, labels: pd.Index, most: int = 12) -> Any:
    """Where to draw these labels on the x axis: at their values, or evenly if they are text.

    Of text, at ``most`` so many are written out.
    """
    if isinstance(labels, pd.PeriodIndex | pd.DatetimeIndex):
        dates = matplotlib("dates")
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels
    if labels.dtype.kind in "iuf":
        values = labels.to_numpy(dtype=float)
        if (values == values.round()).all():
            ticks = matplotlib("ticker").MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True)
            ax.xaxis.set_major_locator(ticks)
        return values
    places, step = np.arange(len(labels)), -(-len(labels) // most)
    texts = list(map(str, labels[::step]))
    slant = {"rotation": 35, "ha": "right"} if len(texts) > 5 else {}
    if not slant:
        texts = [textwrap.fill(text, 60 // len(texts)) for text in texts]
    ax.set_xticks(places[::step], texts, **slant, **PLAIN)
    return places


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def pick(argument: str, value: Any, known: Collection[str]) -> str:
    """One of ``known``, which need not be named if there is no other."""
    if value is None and len(known) == 1:
        return next(iter(known))
    if value is None:
        raise ModelError(f"Say which {argument} to draw: one of {listing(known)}.")
    check_option(argument, value, known)
    return str(value)


def expect(given: Any, attributes: Sequence[str], what: str) -> None:
    """Refuse what is not the kind of result that a picture draws."""
    if not all(hasattr(given, name) for name in attributes):
        raise ModelError(f"This picture takes {what}, not this {type(given).__name__}.")


def period_position(periods: pd.Index, period: Any) -> int:
    """Where ``period`` is among ``periods``, matched as the keys of a time-varying W are."""
    keys = [period] if pd.api.types.is_hashable(period) else []
    found = np.flatnonzero(match_periods(keys, periods) >= 0)
    if len(found) != 1:
        raise DataError(f"period={period!r} is not one of the periods: {listing(periods)}.")
    return int(found[0])
