"""What a stated departure and a request really mean, going by the sessions that were alike.

Past session j counts for a new one i with the weight softmax_j(-w . difference(i, j)), and says

    stay_i = stay_j + a * (arrival_j - arrival_i) + b * (stated stay_i - stated stay_j) + noise,
    log need_i = log need_j + c * log(request_i / request_j) + noise.

Each has its own w. All are fitted by the likelihood of sessions whose own day is left out. Drivers
seldom change what they type in, so equal inputs mostly mean the same driver.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dcc.arrays import Array
from dcc.envs.charging.sessions import DAY, STEP, Arrivals, Sessions

LONGEST_STAY = 2 * DAY  # steps that a forecast tells apart
_DIFFERENCES = 10
_UPDATES, _QUERIES, _NEIGHBOURS, _AT_ONCE = 80, 128, 128, 256
_HOUR = 3600 // STEP


class Kernel(NamedTuple):
    """For the stay in hours, and the log of the need: log w [2, 10], a, b and c, and log noise."""

    log_weights: Tensor
    slopes: Tensor  # [3]
    log_noise: Tensor  # [2]


class Forecaster:
    """From `past` sessions, at chargers of this `power`."""

    def __init__(self, past: Sessions, power: float, kernel: Kernel | None = None) -> None:
        self._past, self._traits = past, _traits(past, past)
        self._outcomes = torch.tensor(
            np.array([past.stay / _HOUR, np.log(past.need(power) + 1)])
        ).float()
        self.kernel = kernel or self._fitted()

    def chances(self, new: Arrivals, edges: Array, *, own: bool = False) -> tuple[Array, Array]:
        """Of each stay in steps, [n, LONGEST_STAY], and of a need between these `edges` in kWh.

        The last of each holds all beyond. If the arrivals are the forecaster's `own`, each is
        forecast without its day.
        """
        traits, ends = _traits(new, self._past), (np.arange(1, LONGEST_STAY) + 0.5) / _HOUR
        if not own:  # a later day is as far from all, but for their order
            traits[-1] = self._traits[-1].max() + 1
        cuts = torch.tensor(ends).float(), torch.tensor(np.log(edges + 1)).float()
        found: tuple[list[Tensor], list[Tensor]] = [], []
        for some in traits.split(_AT_ONCE, dim=1):
            for head, (logits, centres) in enumerate(self._neighbours(some, self.kernel)):
                top = logits.topk(min(_NEIGHBOURS, logits.shape[1]))
                below = (
                    cuts[head] - centres.gather(1, top.indices)[..., None]
                ) / self.kernel.log_noise[head].exp()
                found[head].append((top.values.softmax(1)[..., None] * below.sigmoid()).sum(1))
        stays, needs = (torch.cat(each).double().numpy() for each in found)
        return np.diff(stays, prepend=0, append=1).clip(0), np.diff(
            needs, prepend=0, append=1
        ).clip(0)

    def _neighbours(self, new: Tensor, kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
        """For the stay and the need: the past sessions' logits, and what each says, [n, m]."""
        clock, stated, requested, station, weekday, day = new[:, :, None] - self._traits[:, None]
        clock = (clock + 12) % 24 - 12
        same_stay, same_request = stated.abs() < 0.02, requested.abs() < 1e-3
        differences = [
            clock.abs(),
            stated.abs(),
            (clock + stated).abs(),
            4 * requested.abs(),
            ~same_stay,
            ~same_request,
        ]
        differences += [~(same_stay & same_request), station != 0, weekday != 0, day.abs() / 60]
        logits = -torch.einsum(
            "hf,fnm->hnm", kernel.log_weights.exp(), torch.stack([x.float() for x in differences])
        )
        logits = logits - 1e4 * (day == 0)
        a, b, c = kernel.slopes
        yield logits[0], self._outcomes[0] - a * clock + b * stated
        yield logits[1], self._outcomes[1] + c * requested

    @torch.enable_grad()
    def _fitted(self) -> Kernel:
        kernel = Kernel(
            torch.full((2, _DIFFERENCES), -0.7), torch.full((3,), 0.3), torch.tensor([-1.2, -2.5])
        )
        optimizer = torch.optim.Adam([part.requires_grad_() for part in kernel], betas=(0.8, 0.99))
        generator = torch.Generator().manual_seed(0)
        for update in range(_UPDATES):
            optimizer.param_groups[0]["lr"] = 0.15 * (1 - update / _UPDATES)
            rows = torch.randint(len(self._past), [_QUERIES], generator=generator)
            loss = torch.zeros(())
            for head, (logits, centres) in enumerate(
                self._neighbours(self._traits[:, rows], kernel)
            ):
                top = logits.topk(min(4 * _NEIGHBOURS, logits.shape[1]))
                noise = kernel.log_noise[head].clamp(min=-3.5).exp()
                below = (
                    (self._outcomes[head, rows, None] - centres.gather(1, top.indices)) / noise
                ).sigmoid()
                density = (top.values.softmax(1) * below * (1 - below)).sum(1) / noise  # logistic
                loss = loss - (density + 1e-3).log().mean()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        return Kernel(kernel[0].detach(), kernel[1].detach(), kernel[2].detach().clamp(min=-3.5))


def _traits(new: Arrivals, past: Arrivals) -> Tensor:
    """[6, n]: the hour, the stated hours, the log of the request, the station, weekday and day."""
    numbers = {name: number for number, name in enumerate(np.unique(past.station))}
    stated = np.nan_to_num(new.stated_stay / 3600, nan=8.0).clip(max=24)
    station = [numbers.get(name, -1) for name in new.station]
    traits = (
        new.slot / _HOUR,
        stated,
        np.log(new.stated_kwh),
        station,
        new.day % 7,
        new.day - past.day.min(),
    )
    return torch.tensor(np.array(traits, float)).float()
