"""The part of a run's report on a charging site: a log replayed, at several limits."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dcc.agents.policy import Policy
from dcc.envs.charging.problem import ChargingSite
from dcc.envs.charging.replay import FORESIGHT, OURS, Replay
from dcc.envs.charging.sessions import DAY
from dcc.report.figures import GREY, INK, legend_below
from dcc.report.page import WIDTH, Page

_LIMITS = (0.5, 0.75, 1.0, 1.3, 1.7)  # factors on the room beside the background
_SWEPT_SESSIONS = 1500  # the latest, at each of those
_STYLES: dict[str, dict[str, Any]] = {
    OURS: {"lw": 2.2, "zorder": 3},
    "least laxity": {"lw": 1.2},
    "equal shares": {"lw": 1.2},
    "uncontrolled": {"color": GREY, "ls": ":"},
    FORESIGHT: {"color": INK, "ls": "--", "lw": 1.2},
}


def describe_site(page: Page, site: ChargingSite, policy: Policy, sessions: Path | None) -> None:
    log = site.read(sessions)
    replay = site.replay_log(policy, log)
    page.heading("The log, replayed")
    page.text(
        f"The {len(log):,} sessions of {sessions.name}."
        if sessions
        else f"The {len(log):,} sessions that were fitted, each forecast from the other days. For "
        "months that the run never saw, use dcc report --sessions."
    )
    header, *rows = replay.table()
    page.table(header, rows)
    caption = "The mean load by time of day. A day counts once for each of its cars."
    page.figure(_day_figure(replay), "typical-day", caption)
    latest, floor = log[np.argsort(log.time)[-_SWEPT_SESSIONS:]], site.site.background.max()
    room = np.array(_LIMITS) * (site.site.capacity.max() - floor)
    limits = np.unique(floor + room.clip(site.site.power / site.fitted.levels))
    replays = [site.replay_log(policy, latest, capacity=limit) for limit in limits]
    caption = (
        f"On the latest {len(latest):,} sessions. Bids stay as they were trained, so a run for "
        "another limit may do a little better there."
    )
    page.figure(_limit_figure(replays, site.site.capacity.max()), "energy-by-limit", caption)


def _day_figure(replay: Replay) -> Figure:
    figure = Figure(figsize=(WIDTH, 3.4))
    axes, hours = figure.subplots(), (np.arange(DAY) + 0.5) * 24 / DAY
    for name, style in _STYLES.items():
        if (day := replay.outcomes[name].day) is not None:
            axes.plot(hours, day, label=name, **style)
    axes.plot(hours, replay.site.capacity, color=INK, lw=1, label="limit", drawstyle="steps-mid")
    if replay.site.background.any():
        axes.fill_between(
            hours, replay.site.background, color="#e4e7eb", step="mid", label="building"
        )
    axes.set(
        title="A typical day", xlabel="hour", ylabel="kW", xlim=(0, 24), xticks=range(0, 25, 3)
    )
    axes.set_ylim(bottom=0)
    legend_below(figure, axes)
    return figure


def _limit_figure(replays: list[Replay], trained: float) -> Figure:
    figure = Figure(figsize=(WIDTH, 3.4))
    axes, limits = figure.subplots(), [replay.site.capacity[0] for replay in replays]
    for name, style in _STYLES.items():
        if name != "uncontrolled":
            shares = [100 * replay.outcomes[name].share for replay in replays]
            axes.plot(limits, shares, marker="o", ms=3, label=name, **style)
    axes.axvline(trained, color=GREY, lw=1, label="the run's limit")
    axes.set(title="Energy delivered", xlabel="the site's limit, kW", ylabel="% of the need")
    legend_below(figure, axes)
    return figure
