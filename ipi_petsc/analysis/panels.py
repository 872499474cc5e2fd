"""The panels of each kind of picture of a comparison."""

import functools
import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ipi_petsc.analysis.trial import Trial, has_succeeded, is_rescued

Panel = Callable[[Any], None]  # it draws on the axes that it is given

_LINES, _MARKERS = ("-", "--", "-.", ":"), "osD^vP<>ph"
_WIDE_RANGE = 30  # between the shortest and the longest run, over which an axis is logarithmic
_MARKS = {"x": "did not converge by itself", "*": "rescued from here"}


class Styles:
    """A setting's look depends on its name's place among all the names, so it is the same in every picture of them."""

    def __init__(self, trials: Sequence[Trial]) -> None:
        self.settings = sorted(set(map(_setting_of, trials)))
        self._marks: set[str] = set()
        models = {trial.model for trial in trials}
        self._needs_folders = len(set(map(os.path.basename, models))) < len(models)

    def set_title(self, axes: Any, title: str) -> None:
        title = title if self._needs_folders else re.sub(r"[^,\s][^,]*/", "", title)
        axes.set_title(title if len(title) <= 50 else f"…{title[-49:]}", fontsize="medium", parse_math=False)

    def of(self, setting: str) -> dict[str, Any]:
        place = self.settings.index(setting)
        line, marker = _LINES[place // 10 % len(_LINES)], _MARKERS[place % len(_MARKERS)]
        return {"color": f"C{place % 10}", "linestyle": line, "marker": marker, "markersize": 4, "linewidth": 1.4}

    def mark(self, axes: Any, setting: str, marker: str, x: float, y: float) -> None:
        self._marks.add(marker)
        axes.plot(
            [x], [y], marker=marker, markersize=9, markeredgewidth=1.5, color=self.of(setting)["color"], clip_on=False
        )

    def legend_handles(self) -> list[Any]:
        from matplotlib.lines import Line2D

        labels = _without_shared_options(self.settings)
        lines = [
            Line2D([], [], label=label, **self.of(name)) for name, label in zip(self.settings, labels, strict=True)
        ]
        marks = [Line2D([], [], label=_MARKS[m], marker=m, color="black", linestyle="") for m in sorted(self._marks)]
        return lines + marks


def _without_shared_options(settings: list[str]) -> list[str]:
    options = [re.split(r" (?=-[a-z])", setting) for setting in settings]
    shared = {option for option in options[0] if all(option in others for others in options)}
    return [" ".join([option for option in own if option not in shared] or own) for own in options]


def _setting_of(trial: Trial) -> str:
    return trial.setting or trial.name


def _grouped(trials: Iterable[Trial], key: Callable[[Trial], str]) -> dict[str, list[Trial]]:
    groups: dict[str, list[Trial]] = {}
    for trial in trials:
        groups.setdefault(key(trial), []).append(trial)
    return groups


def _title_of(trial: Trial, without: str | None = None) -> str:
    parameters = [f"{name} {value}" for name, value in trial.parameters.items() if name != without]
    return ", ".join(filter(None, [trial.model, *parameters]))


# The residual, as a run goes on


def convergence_panels(trials: Sequence[Trial], styles: Styles) -> list[Panel]:
    by_step = "outer step", lambda trial: range(len(trial.residuals))
    by_time = "seconds", lambda trial: trial.elapsed
    return [
        functools.partial(_draw_residuals, title, own, styles, *x_axis)
        for title, own in _grouped(trials, _title_of).items()
        for x_axis in (by_step, by_time)
    ]


def work_panels(trials: Sequence[Trial], styles: Styles) -> list[Panel]:
    x_axis = "products with a policy's matrix", lambda trial: trial.products
    return [
        functools.partial(_draw_residuals, *model, styles, *x_axis) for model in _grouped(trials, _title_of).items()
    ]


def _draw_residuals(
    title: str, trials: list[Trial], styles: Styles, x_label: str, x_of: Callable[[Trial], Sequence[float]], axes: Any
) -> None:
    """The runs that converged set the limits, and any other is marked where it ends or leaves the panel."""
    styles.set_title(axes, title)
    axes.set(xlabel=x_label, ylabel="Bellman residual")
    curves = [(trial, np.array(x_of(trial), float), _loggable(trial.residuals)) for trial in trials if trial.residuals]
    curves = [(trial, x, y) for trial, x, y in curves if x.any() and np.isfinite(y).any()]
    if not curves:
        return
    leading = [curve for curve in curves if has_succeeded(curve[0])] or curves
    ends = [x[-1] for _, x, _ in leading]
    right = 1.1 * max(ends)
    if max(ends) > _WIDE_RANGE * min(ends):
        first = min(x[x > 0][0] for _, x, _ in leading)
        axes.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(first)), linscale=0.4)
        right = 1.5 * max(ends)
    else:
        axes.xaxis.get_major_locator().set_params(integer=x_label != "seconds", nbins=5)
    top = 10 * max(np.nanmax(y) if has_succeeded(trial) else y[np.isfinite(y)][0] for trial, _, y in curves)
    bottom = min(np.nanmin(y) for _, _, y in curves) / 10
    axes.set(yscale="log", xlim=(0, right), ylim=(bottom, top))
    for trial, x, y in curves:
        setting = _setting_of(trial)
        axes.plot(x, np.where(np.array(trial.residuals) == 0, bottom, y), markevery=0.1, **styles.of(setting))
        is_inside = (x <= right) & (y <= top)
        if is_rescued(trial) and is_inside[step := min((trial.aid or {})["step"], len(x) - 1)]:
            styles.mark(axes, setting, "*", x[step], y[step])
        elif not has_succeeded(trial) and x[-1] > right and (at_edge := np.exp(np.interp(right, x, np.log(y)))) <= top:
            styles.mark(axes, setting, "x", right, float(at_edge))
        elif not has_succeeded(trial) and is_inside.any():
            styles.mark(axes, setting, "x", x[is_inside][-1], y[is_inside][-1])


def _loggable(residuals: Sequence[float]) -> np.ndarray:
    shown = np.array(residuals, dtype=np.float64)
    return np.where((shown > 0) & (shown < 1e150), shown, np.nan)


# The times, against the best


def profile_panels(trials: Sequence[Trial], styles: Styles) -> list[Panel]:
    """The performance profile of Dolan and Moré (2002) over all models, if there are several, and each one's times."""
    models = _grouped(trials, _title_of)
    panels: list[Panel] = [functools.partial(_draw_times, *model, styles) for model in models.items()]
    return [functools.partial(_draw_profile, list(models.values()), styles), *panels] if len(models) > 1 else panels


def _times_of(trials: list[Trial]) -> dict[str, float]:
    return {_setting_of(trial): trial.seconds for trial in trials if has_succeeded(trial) and trial.seconds}


def _draw_profile(models: list[list[Trial]], styles: Styles, axes: Any) -> None:
    ratios = [{name: time / min(times.values()) for name, time in times.items()} for times in map(_times_of, models)]
    right = 1.3 * max([2.0, *(ratio for found in ratios for ratio in found.values())])
    for setting in styles.settings:
        own = sorted(found[setting] for found in ratios if setting in found)
        shares = np.array([*range(len(own) + 1), len(own)]) / len(models)
        axes.step([1, *own, right], shares, where="post", markevery=slice(1, -1), **styles.of(setting))
    styles.set_title(axes, f"performance profile, {len(models)} models")
    axes.set(xscale="log", xlim=(0.95, right), ylim=(-0.03, 1.03))
    axes.set(xlabel="time, as a multiple of the best", ylabel="share of models solved")
    _label_plainly(axes.xaxis, right)


def _draw_times(title: str, trials: list[Trial], styles: Styles, axes: Any) -> None:
    times, outcomes = _times_of(trials), {_setting_of(trial): trial for trial in trials}
    styles.set_title(axes, title)
    axes.set(xlabel="seconds", yticks=[], ylim=(len(styles.settings) - 0.5, -0.5))
    least, most = min(times.values(), default=1.0), max(times.values(), default=1.0)
    is_wide = most > _WIDE_RANGE * least
    axes.set(xscale="log" if is_wide else "linear", xlim=(least / 3, 4 * most) if is_wide else (0, 1.2 * most))
    for place, setting in enumerate(styles.settings):
        text, end = "", axes.get_xlim()[0]
        if setting in times:
            text, end = f"{times[setting] / least:,.1f}x", times[setting]
            axes.barh(place, end, 0.7, color=styles.of(setting)["color"], hatch="/" * (place // 10 * 2))
        elif setting in outcomes:
            text = "rescued" if is_rescued(outcomes[setting]) else outcomes[setting].outcome.replace("_", " ")
        axes.text(end, place, f" {text}", va="center", fontsize="small", color=styles.of(setting)["color"])


def _label_plainly(axis: Any, largest: float) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if largest < 300 else (1,)))
    axis.set_major_formatter("{x:,.10g}")
    axis.set_minor_formatter(NullFormatter())


# The times, against a parameter


def scaling_panels(trials: Sequence[Trial], styles: Styles) -> list[Panel]:
    """For each model, against its first swept parameter. Models without one share a panel, by their states."""
    panels: list[Panel] = []
    for own in _grouped((trial for trial in trials if trial.parameters), lambda trial: trial.model).values():
        name = next(iter(own[0].parameters))
        for title, alike in _grouped(own, functools.partial(_title_of, without=name)).items():
            points = [(trial.parameters.get(name, ""), trial) for trial in alike]
            panels.append(functools.partial(_draw_scaling, title, name, points, styles))
    if unswept := [(str(trial.states), trial) for trial in trials if not trial.parameters and trial.states]:
        panels.append(
            functools.partial(
                _draw_scaling, ", ".join(_grouped([t for _, t in unswept], _title_of)), "states", unswept, styles
            )
        )
    return panels


def _draw_scaling(title: str, name: str, points: list[tuple[str, Trial]], styles: Styles, axes: Any) -> None:
    places = _places_of(list(dict.fromkeys(value for value, _ in points)), name, axes)
    styles.set_title(axes, title)
    axes.set(xlabel=name, ylabel="seconds")
    solved = [trial.seconds for _, trial in points if has_succeeded(trial) and trial.seconds] or [1.0]
    top = 3 * max(solved)
    axes.set(yscale="log", ylim=(min(solved) / 2, top))
    for setting in styles.settings:
        own = sorted(((places[v], t) for v, t in points if _setting_of(t) == setting), key=lambda point: point[0])
        times = [trial.seconds if has_succeeded(trial) else np.nan for _, trial in own]
        axes.plot([x for x, _ in own], times, **styles.of(setting))
        for x in (x for x, trial in own if not has_succeeded(trial)):
            styles.mark(axes, setting, "x", x, top / 1.15 ** (1 + styles.settings.index(setting) % 6))


def _places_of(values: list[str], name: str, axes: Any) -> dict[str, float]:
    """Set the ticks. A discount is placed by 1/(1 - γ), and what is no number by its order."""
    try:
        numbers = np.array(values, float)
    except ValueError:
        numbers = np.arange(len(values), dtype=float)
    if name == "discount_factor" and numbers.max() < 1:
        numbers = 1 / (1 - numbers)
    if numbers.min() > 0 and numbers.max() >= 4 * numbers.min():
        axes.set_xscale("log")
    axes.set_xticks(numbers, values)
    axes.set_xticks([], minor=True)
    return dict(zip(values, numbers.tolist(), strict=True))
