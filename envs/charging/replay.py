"""A log lived through again, step by step. Only this loop knows true departures and needs."""

from dataclasses import dataclass
from os import PathLike
from typing import NamedTuple

import numpy as np

from dcc.agents.policy import Policy
from dcc.arrays import Array
from dcc.envs.charging.foresight import with_foresight
from dcc.envs.charging.model import SiteModel
from dcc.envs.charging.rules import RULES, Cars, Rule
from dcc.envs.charging.sessions import DAY, HOURS, STEP, Sessions, check_power
from dcc.errors import InputError, warn
from dcc.files.cells import write_csv
from dcc.joint.controller import Controller
from dcc.problem.base import SharedResourceProblem

OURS, FORESIGHT = "this run", "knowing the future"


class Site(NamedTuple):
    """One charger's `power`, and the rest by slot, [96]: kW, kW and the price of a kWh."""

    power: float
    capacity: Array
    background: Array
    tariff: Array

    @property
    def room(self) -> Array:
        return np.asarray((self.capacity - self.background).clip(0))


class Dispatcher:
    """A trained policy, for whichever cars want charge. Any agent can speak for any car."""

    def __init__(self, problem: SharedResourceProblem, policy: Policy, model: SiteModel) -> None:
        self.model, self._powers, self._agents = model, problem.uses[0, :, 0], problem.n_agents
        self._controller = Controller(problem, policy, policy.built_for().get("slots", DAY))

    def __call__(self, slot: int, kinds: Array, delivered: Array) -> Array:
        """The kW of cars of these `kinds` [cars, 2] that have had `delivered` kWh."""
        served = min(len(kinds), self._agents)
        if served < len(kinds):
            warn(
                f"More than {served} cars want charge at once, so the last to come had to wait. "
                "Train with --devices at the site's number of chargers."
            )
        seen = np.zeros((self._agents, 4))
        cars = np.column_stack([np.ones(len(kinds)), delivered / self.model.unit, kinds])
        seen[:served] = cars[:served]
        mask = (seen[:, :1] > 0) | (self._powers == 0)
        powers = self._powers[self._controller.act(seen, slot, mask)[:served]]
        return np.pad(powers, (0, len(kinds) - served))


class Outcome(NamedTuple):
    """Of one way to charge. Foresight has no one schedule, so some figures are None."""

    energy: float  # kWh
    share: float  # of all that cars need
    worst_tenth: float | None  # the mean share of their need that the worst-served tenth get
    peak: float | None  # kW, with the background
    bill: float | None
    day: Array | None  # [96] the mean load, in which a day counts once for each of its cars


@dataclass(frozen=True)
class Replay:
    """The `outcomes` by name, and the run's own schedule as (row of the log, step, kW)."""

    log: Sessions
    site: Site
    outcomes: dict[str, Outcome]
    schedule: tuple[Array, Array, Array]

    def write_schedule(self, path: str | PathLike[str]) -> None:
        """One row for each car and step in which it charges."""
        session, step, kw = self.schedule
        rows = zip(
            (session + 1).tolist(), self.log.local_times(step), kw.round(9).tolist(), strict=True
        )
        write_csv(path, ["session", "start", "kw"], rows)

    def table(self) -> list[list[str]]:
        """For people to read, with a header."""
        rows = [["", "energy, kWh", "of the need", "worst tenth", "peak, kW", "bill"]]
        forms = ",.0f", ".1%", ".1%", ".1f", ",.2f"
        for name, outcome in self.outcomes.items():
            pairs = zip(outcome, forms, strict=False)
            rows.append([name, *("" if x is None else format(x, form) for x, form in pairs)])
        return rows if self.site.tariff.any() else [row[:-1] for row in rows]


def replayed(log: Sessions, site: Site, dispatcher: Dispatcher) -> Replay:
    if not log.need(site.power).any():
        raise InputError("No session of the log lasts a whole quarter of an hour and takes energy.")
    _compare_clocks(log, dispatcher.model.past)
    check_power(log, site.power)
    kinds = dispatcher.model.kinds_of(log.arrivals)
    days = Days(log, site, dispatcher.model.levels)
    ours = days.schedule(lambda cars: dispatcher(cars.slot, kinds[cars.session], cars.delivered))
    outcomes = {OURS: days.outcome(*ours)}
    outcomes |= {name: days.outcome(*days.schedule(rule)) for name, rule in RULES.items()}
    outcomes[FORESIGHT] = days.optimum()
    return Replay(log, site, outcomes, ours)


class Days:
    """The `steps` of a log in which any car is there, with their `slots` on the local clock."""

    def __init__(self, log: Sessions, site: Site, levels: int = 1) -> None:
        self._log, self._site, self._need = log, site, log.need(site.power)
        self._charger = site.power, levels
        self._first, self._end = log.first, log.first + log.stay
        self.steps = np.unique(np.concatenate(list(map(np.arange, self._first, self._end))))
        self._local = self.steps + log.offsets_at(self.steps).astype(np.int64) // STEP
        self.slots = self._local % DAY

    def schedule(self, rule: Rule) -> tuple[Array, Array, Array]:
        log, room = self._log, self._site.room
        order = np.argsort(log.time, kind="stable")
        come = np.split(order, np.searchsorted(self._first[order], self.steps, "right"))
        delivered, last_served = np.zeros(len(log)), self._first - 1
        known = self._first, log.stated_end, log.stated_kwh, delivered, last_served
        here, taken = order[:0], [(order[:0], order[:0], delivered[:0])]
        for step, slot, new in zip(self.steps.tolist(), self.slots.tolist(), come, strict=False):
            here = np.concatenate([here, new])
            here = here[(self._end[here] > step) & (delivered[here] < self._need[here] - 1e-9)]
            if len(here):
                own = (x[here] for x in known)
                cars = Cars(step, slot, room[slot], *self._charger, here.copy(), *own)
                kw = np.minimum(rule(cars), (self._need[here] - delivered[here]) / HOURS)
                delivered[here] += kw * HOURS
                last_served[served := here[kw > 0]] = step
                taken.append((served, np.full(len(served), step), kw[kw > 0]))
        sessions, steps, powers = map(np.concatenate, zip(*taken, strict=True))
        return sessions, steps, powers

    def optimum(self) -> Outcome:
        site, slots = self._site, self.slots
        energy, bill = with_foresight(
            self._log, site.power, self.steps, site.room[slots], site.tariff[slots]
        )
        return Outcome(energy, energy / self._need.sum(), None, None, bill, None)

    def outcome(self, session: Array, step: Array, kw: Array) -> Outcome:
        site, need = self._site, self._need
        load = np.bincount(np.searchsorted(self.steps, step), kw, len(self.steps))
        shares = np.sort(HOURS * np.bincount(session, kw, len(need))[need > 0] / need[need > 0])
        days, cars = np.unique(self._log.day, return_counts=True)
        weight = np.interp(self._local // DAY, days, cars) * np.isin(self._local // DAY, days)
        return Outcome(
            energy=HOURS * kw.sum(),
            share=HOURS * kw.sum() / need.sum(),
            worst_tenth=shares[: -(-len(shares) // 10)].mean(),
            peak=max((load + site.background[self.slots]).max(), site.background.max()),
            bill=HOURS * load @ site.tariff[self.slots],
            day=np.bincount(self.slots, weight * load, DAY) / cars.sum() + site.background,
        )


def _compare_clocks(log: Sessions, past: Sessions) -> None:
    """A log in UTC, after one in local time, would be read with every forecast hours off."""
    new, old = (np.exp(2j * np.pi * each.slot / DAY).mean() for each in (log, past))
    hours = np.angle(new * old.conjugate()) * 12 / np.pi
    remedy = (
        "If one of the two is in UTC, give it a column timezone, or train with "
        "--set problem.timezone=Area/City."
    )
    if len(log) >= 50 and min(abs(new), abs(old)) > 0.3 and abs(hours) > 1.5:
        when = f"{abs(hours):.1f} hours {'later' if hours > 0 else 'earlier'}"
        warn(f"Cars come {when} than in the log that was fitted. {remedy}")
    elif log.zoned.all() and past.zoned.all() and log.offset.any() != past.offset.any():
        warn(f"This log's times have other offsets than those of the fitted one. {remedy}")
