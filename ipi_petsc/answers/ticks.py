"""The ticks and the labels of a figure's axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

MOST_TICKS = 20


def along(axis: Any, name: str, points: np.ndarray) -> np.ndarray:
    """Name the axis, and return where its points lie."""
    axis.set_label_text(text_of(name))
    if points.dtype.kind in "iu":
        name_ticks(axis, None)
    if points.dtype.kind in "iuf":
        return points
    name_ticks(axis, points.tolist())
    return np.arange(len(points))


def name_ticks(axis: Any, labels: Sequence[Any] | None, **style: Any) -> None:
    """At whole numbers, which stand for the labels if there are any. Of many, only some are shown."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    if labels is not None and len(labels) <= MOST_TICKS:
        axis.set_ticks(range(len(labels)), list(map(text_of, labels)), **style)
    elif labels is not None:
        axis.set_major_formatter(FuncFormatter(lambda at, _: text_of(labels[int(at)]) if 0 <= at < len(labels) else ""))


def text_of(label: Any) -> str:
    """Floats are rounded. A computed axis can miss 0 by 1e-16."""
    if isinstance(label, tuple):
        return ", ".join(map(text_of, label))
    if isinstance(label, float):
        return f"{label:.0f}" if 1e3 <= abs(label) < 1e7 else f"{0.0 if 1e-18 < abs(label) < 1e-14 else label:.4g}"
    return str(label).replace("$", r"\$")
