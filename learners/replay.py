"""The agents' memory of past steps."""

import torch
from tensordict import TensorDict
from torch import Generator
from torchrl.data import ReplayBuffer, TensorStorage

from dcc.arrays import State
from dcc.learners.experience import Steps


class Replay:
    """Each agent's last `capacity` steps, in a TorchRL buffer whose items hold one of each."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._buffer: ReplayBuffer = None  # made when the first steps show their shapes
        self._written = 0

    def extend(self, steps: Steps) -> None:
        """Remember `steps` [N, B], in place of the oldest."""
        items = {key: values.transpose(0, 1)[-self._capacity :] for key, values in steps.items()}
        count = len(items["action"])
        if self._buffer is None:
            room = {key: x.new_empty(self._capacity, *x.shape[1:]) for key, x in items.items()}
            self._buffer = ReplayBuffer(storage=TensorStorage(TensorDict(room, [self._capacity])))
        if not self._written:
            self._buffer.empty()
        self._buffer.extend(TensorDict(items, [count]))
        self._written += count

    def sample(self, count: int, generator: Generator) -> Steps:
        """Draw `count` steps for each agent, [N, B]."""
        chosen = torch.randint(len(self._buffer), [count], generator=generator).numpy()
        # NumPy moves small types several times faster than the buffer's own indexing.
        drawn = {key: x.numpy().take(chosen, axis=0) for key, x in self._buffer[:].items()}
        return {key: torch.from_numpy(x.swapaxes(0, 1).copy()) for key, x in drawn.items()}

    def state_dict(self) -> State:
        items = self._buffer[:].items() if self._written else ()
        steps = {key: values.transpose(0, 1) for key, values in items}
        return {"steps": steps, "written": self._written}

    def load_state_dict(self, state: State) -> None:
        self._written = 0
        if state["written"]:
            self.extend(state["steps"])
            # A full buffer's cursor is back at 0. Writing the newest again puts it where it was.
            if state["written"] > self._capacity and (ahead := state["written"] % self._capacity):
                self.extend({key: values[:, :ahead] for key, values in state["steps"].items()})
        self._written = state["written"]
