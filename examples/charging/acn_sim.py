"""A trained site inside ACN-Sim, beside that package's own rules. Needs the acn extra.

dcc train --problem charging-site --sessions jpl-summer-2019.csv.gz --capacity 79.2 --out site
python acn_sim.py site jpl-autumn-2019.csv.gz 14
"""

import datetime as dt
import sys

from acnportal import acnsim, algorithms

import dcc
from dcc.envs.charging.acn import ACNScheduler

PERIOD, VOLTS = 15, 208


class Car(acnsim.EV):
    """Drivers ask for more than fits. Every algorithm sees when a battery is full."""

    def __init__(self, need, power, **session):
        super().__init__(battery=acnsim.Battery(need, 0, power), **session)
        self.need = need

    @property
    def fully_charged(self):
        return self.energy_delivered > self.need - 1e-3


def delivered(scheduler, site, log):
    """The share of the cars' need that `scheduler` delivers, and the peak in kW."""
    log, events = log[log.stay > 0], []
    first, power, stated = log.first.min(), site.site.power, log.stated_end.clip(log.first + 1)
    for row, need in enumerate(log.need(power)):
        arrival = log.first[row] - first
        car = Car(
            need,
            power,
            arrival=arrival,
            departure=arrival + log.stay[row],
            requested_energy=max(log.stated_kwh[row], need),  # ACN-Sim's rules stop at a request
            station_id=log.station[row],
            session_id=f"session-{row}",
            estimated_departure=stated[row] - first,
        )
        events.append(acnsim.PluginEvent(arrival, car))
    limit = site.site.room.min()
    network = acnsim.sites.simple_acn(sorted(set(log.station)), voltage=VOLTS, aggregate_cap=limit)
    start = dt.datetime.fromisoformat(log.local_times(log.first.min(keepdims=True))[0])
    queue = acnsim.EventQueue(events)
    simulator = acnsim.Simulator(network, scheduler, queue, start, period=PERIOD, verbose=False)
    simulator.run()
    share = acnsim.total_energy_delivered(simulator) / log.need(power).sum()
    return share, simulator.peak * VOLTS / 1000


if __name__ == "__main__":
    run = dcc.load_run(sys.argv[1])
    log = run.problem.read(sys.argv[2])
    log = log[log.day < log.day.min() + int(sys.argv[3])]
    for name, scheduler in {
        "this run": ACNScheduler(run),
        "least laxity": algorithms.SortedSchedulingAlgo(algorithms.least_laxity_first),
        "earliest deadline": algorithms.SortedSchedulingAlgo(algorithms.earliest_deadline_first),
        "round robin": algorithms.RoundRobin(algorithms.first_come_first_served, continuous_inc=1),
    }.items():
        print("{:18}{:.1%}, peak {:.1f} kW".format(name, *delivered(scheduler, run.problem, log)))
