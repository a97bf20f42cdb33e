"""Dealing a loop out to the cores."""

import threading
import time

import pytest

from dcc import machine


@pytest.mark.parametrize(
    ("deal", "brief", "joins"),
    [
        (machine.in_lanes, 1e3, True),
        (machine.in_lanes, 1e-3, False),
        (machine.in_long_lanes, 1e3, False),
    ],
)
def test_the_caller_takes_a_lane_only_of_a_loop_known_to_be_brief(deal, brief, joins, monkeypatch):
    def loop(share, done):
        time.sleep(0.002)
        done += [(item, threading.current_thread()) for item in share]

    monkeypatch.setattr(machine, "_BRIEF", brief)
    for expected in (False, joins):
        deal(loop, 7, done := [])
        items, threads = zip(*done, strict=True)
        assert sorted(items) == list(range(7))
        assert (threading.current_thread() in threads) == expected
