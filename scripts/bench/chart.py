"""One chart of every race."""

import statistics
from pathlib import Path

from matplotlib.figure import Figure

_TITLES = {
    "held-out": "Textbook models that played no part in tuning",
    "workloads": "The seven workloads",
    "tuned": "Textbook models that auto was tuned on",
    "others": "Models of other kinds",
    "storm": "Protocols, against Storm's sound mode",
}
_TICKS = (0.5, 1, 2, 5, 10, 20, 50, 100, 200)


def draw(ratios: dict[str, dict[str, float]], path: Path) -> None:
    """``ratios`` has, for each part and each of its models, the best peer's time over ours."""
    parts = [part for part in _TITLES if part in ratios]
    heights = [len(ratios[part]) + 0.5 for part in parts]
    figure = Figure(figsize=(7.5, 0.19 * sum(heights) + 0.4 * len(parts) + 0.5), layout="constrained")
    panels = figure.subplots(len(parts), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for panel, part in zip(panels, parts, strict=True):
        names = sorted(ratios[part], key=ratios[part].__getitem__)
        values = [ratios[part][name] for name in names]
        colours = ["tab:blue" if value >= 1 else "tab:red" for value in values]
        bars = panel.barh(names, [value - 1 for value in values], left=1, color=colours)
        panel.bar_label(bars, [f"{value:.1f}" for value in values], padding=3, fontsize=8)
        panel.set_title(f"{_TITLES[part]}: mean {statistics.geometric_mean(values):.1f}", fontsize=10, loc="left")
        panel.axvline(1, color="black", linewidth=0.8)
        panel.tick_params(labelsize=8)
        panel.spines[["top", "right"]].set_visible(False)
    every = [value for part in parts for value in ratios[part].values()]
    panels[-1].set_xscale("log")
    panels[-1].set_xticks(_TICKS, [f"{tick:g}" for tick in _TICKS])
    panels[-1].minorticks_off()
    panels[-1].set_xlim(0.7 * min(*every, 1), 1.5 * max(*every, 1))
    panels[-1].set_xlabel("the best peer's time over ours; below 1, the peer is faster")
    figure.savefig(path, dpi=110)
