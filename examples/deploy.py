"""Devices and a server that run a policy which was exported under requests or bids, without DCC.

    fleet = TableFleet("policy.json")
    actions = fleet.act(states, step)  # each state is a position in its agent's `states`

    fleet = ProgramFleet("policy.pt2")
    actions = fleet.act(batch, step)  # the program's dict of tensors, for one copy

It follows docs/admission.md step by step, and is written to be read and ported, not to be fast.
"""

import itertools
import json
import math
import random
from pathlib import Path

import numpy as np


def offers_of(row, rule, place):
    """On a device: its offers by action, and the action that it takes if it is not served."""
    offers = {action: bid for action, bid in enumerate(row["bids"]) if bid is not None}
    default = row["default"]
    if rule["bonus"]:
        (drawn,) = random.choices(range(len(row["bids"])), row["requests"])
        place = random.random() if rule["shuffled"] else place
        for action, bid in offers.items():
            if action == drawn:
                offers[action] += row["sizes"][action] * rule["bonus"] * (1 - rule["line"] * place)
            elif bid > 0:
                offers[action] += row["sizes"][action] * rule["fill"] * place
        if rule["admission"] == "requests" and drawn not in offers:
            default = drawn
    return offers, default


class Server:
    """One step. Throughout, `served` is a dict from an agent's number to its action."""

    def __init__(self, resources, rows, offers, graded):
        self.resources, self.rows, self.offers, self.graded = resources, rows, offers, graded
        self.forced = [i for i, row in enumerate(rows) if row["default"] is None]
        self.forced.sort(key=lambda i: len(offers[i]))

    def decide(self):
        served = self.serve_forced()
        worth = self.queue()
        if self.graded:
            served = self.raise_in_turn(served, dict(worth))
        elif len(self.resources) == 1:
            served = self.best_prefix(served, worth)
        for i in worth:
            if self.graded or i not in served:
                served = self.with_best(served, i)
        return self.swap(served, [*self.forced, *worth])

    def surplus(self, served):
        """The offers served less the congestion, or minus infinity if they do not fit."""
        total = sum(self.offers[i][action] for i, action in served.items())
        for k, resource in enumerate(self.resources):
            load = sum(self.rows[i]["loads"][action][k] for i, action in served.items())
            load += sum(row["held"][k] for row in self.rows if "held" in row)
            if resource["capacity"] is not None and load > resource["capacity"] * (1 + 1e-9):
                return -math.inf
            if costs := resource["costs"]:
                total -= np.interp(load / resource["unit"], range(len(costs)), costs)
        return total

    def with_best(self, served, i):
        others = {j: action for j, action in served.items() if j != i}
        choices = [others | {i: action} for action in self.offers[i]]
        return max(choices if i in self.forced else [others, *choices], key=self.surplus)

    def serve_forced(self):
        served = {}
        for i in self.forced:
            served = self.with_best(served, i)
        any_way = itertools.product(*(self.offers[i] for i in self.forced))
        for actions in itertools.chain([served.values()], any_way):
            if self.surplus(trial := dict(zip(self.forced, actions, strict=True))) > -math.inf:
                return trial
        raise RuntimeError("What the agents cannot avoid using does not fit.")

    def queue(self):
        """Each bidder's highest offer for a unit of size, in the order of the queue."""
        worth = {
            i: np.float32(max(offer / self.rows[i]["sizes"][a] for a, offer in offers.items()))
            for i, offers in enumerate(self.offers)
            if offers and i not in self.forced
        }
        falls = any((np.diff(each["costs"] or [0]) < 0).any() for each in self.resources)
        order = sorted(worth, key=lambda i: -worth[i])
        return {i: worth[i] for i in order if worth[i] > 0 or falls}

    def best_prefix(self, served, queue):
        prefixes = [served]
        for i in queue:
            longer = prefixes[-1] | {i: max(self.offers[i], key=self.offers[i].get)}
            if self.surplus(longer) > -math.inf:
                prefixes.append(longer)
        return max(prefixes, key=self.surplus)

    def raise_in_turn(self, served, worth):
        while worth:
            i = max(sorted(worth), key=worth.get)
            sizes, offers, own = self.rows[i]["sizes"], self.offers[i], served.get(i)
            more = {a: sizes[a] - (0 if own is None else sizes[own]) for a in offers}
            gains = {
                a: (self.surplus(served | {i: a}) - self.surplus(served)) / more[a]
                for a in offers
                if more[a] > 0
            }
            if max(gains.values(), default=0) <= 0:
                del worth[i]
                continue
            larger = max(gains, key=gains.get)
            rate = np.float32((offers[larger] - offers.get(own, 0)) / more[larger])
            if rate >= worth[i]:
                served = served | {i: larger}
            worth[i] = min(rate, worth[i])
        return served

    def swap(self, served, queue):
        for _ in range(8 if len(queue) <= 64 else 0):
            for j, i in itertools.product(queue, queue):
                if j in served and served[j] in self.offers[i] and served.get(i) != served[j]:
                    trial = {k: action for k, action in served.items() if k != j} | {i: served[j]}
                    if self.surplus(trial) > -math.inf:
                        trial = self.with_best(trial, j)
                        if self.surplus(trial) > self.surplus(served) + 1e-9:
                            served = trial
        return served


class Fleet:
    """All devices and the server. A subclass finds each device's row of numbers for a step."""

    def act(self, seen, step):
        file, rows = self.file, self.rows(seen, step)
        sent = [offers_of(row, file, i / len(rows)) for i, row in enumerate(rows)]
        offers, defaults = zip(*sent, strict=True)
        by_slot = file["resources"] if "graded" in file else [file["resources"]]
        served = Server(by_slot[step % len(by_slot)], rows, offers, file.get("graded")).decide()
        return [served.get(i, default) for i, default in enumerate(defaults)]


class TableFleet(Fleet):
    def __init__(self, path):
        self.file = json.loads(Path(path).read_text(encoding="utf-8"))

    def rows(self, states, step):
        slot, by_state = step % self.file["slots"], {"bids", "default", "requests"}
        if self.file.get("graded"):
            by_state |= {"loads", "sizes", "held"}
        return [
            agent | {key: agent[key][slot][state] for key in by_state & agent.keys()}
            for agent, state in zip(self.file["agents"], states, strict=True)
        ]


class ProgramFleet(Fleet):
    def __init__(self, path):
        import torch

        inside = {"admission.json": ""}
        self.program = torch.export.load(path, extra_files=inside).module()
        self.file = json.loads(inside["admission.json"])

    def rows(self, batch, step):
        answer = {key: values[:, 0].tolist() for key, values in self.program(batch).items()}
        rows = [dict(zip(answer, own, strict=True)) for own in zip(*answer.values(), strict=True)]
        for row in rows:
            row["bids"] = [None if math.isnan(bid) else bid for bid in row["bids"]]
            row["default"] = None if row["default"] < 0 else row["default"]
        return rows
