"""BenchMARL's MAPPO or IPPO on our TorchRL view. It runs in BenchMARL's own environment.

Prints one JSON line, a `Progress`, after each batch. See requirements-benchmarl.txt.
"""

import argparse
import json
import tempfile
from collections.abc import Callable
from typing import Any

import torch
from benchmarl.algorithms import IppoConfig, MappoConfig
from benchmarl.environments.common import TaskClass
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.experiment.callback import Callback
from benchmarl.models.mlp import MlpConfig
from tensordict import TensorDict
from torchrl.data import Composite

from benchmarks.peers.common import EPISODE_STEPS, PeerEnv, Stopwatch, exact_cost, fleet, one_core
from dcc.learners.deep_settings import PPOSettings


class Offloading(TaskClass):
    def get_env_fun(self, num_envs: int, **_: Any) -> Callable[[], PeerEnv]:
        return lambda: PeerEnv(fleet(self.name), num_envs, **self.config)

    def supports_continuous_actions(self) -> bool:
        return False

    def supports_discrete_actions(self) -> bool:
        return True

    def max_steps(self, env: PeerEnv) -> int:
        return EPISODE_STEPS

    def has_render(self, env: PeerEnv) -> bool:
        return False

    def group_map(self, env: PeerEnv) -> dict[str, list[str]]:
        return env.group_map

    def observation_spec(self, env: PeerEnv) -> Composite:
        return _only(env, "observation")

    def action_mask_spec(self, env: PeerEnv) -> Composite:
        return _only(env, "action_mask")

    def action_spec(self, env: PeerEnv) -> Composite:
        return env.full_action_spec_unbatched

    def info_spec(self, env: PeerEnv) -> None:
        return None

    def state_spec(self, env: PeerEnv) -> None:
        return None

    @staticmethod
    def env_name() -> str:
        return "dcc"


class Track(Callback):
    """Reports after each batch, and ends the process when the time is up."""

    def __init__(self, seconds: float, annealing_steps: int | None) -> None:
        super().__init__()
        self._seconds, self._annealing_steps = seconds, annealing_steps

    def on_setup(self) -> None:
        self._problem = fleet(self.experiment.task.name)
        self._watch = Stopwatch()

    def on_train_end(self, training_td: TensorDict, group: str) -> None:
        experiment, seconds = self.experiment, self._watch.seconds
        with self._watch.paused():
            cost = exact_cost(self._problem, self._logits)
            print(json.dumps([seconds, experiment.total_frames, cost]), flush=True)
        if seconds >= self._seconds:
            raise SystemExit
        if self._annealing_steps:
            slowing = min(20, 1 + experiment.total_frames / self._annealing_steps)
            for optimizer in experiment.optimizers[group].values():
                optimizer.param_groups[0]["lr"] = experiment.config.lr / slowing

    def _logits(self, observation: torch.Tensor) -> torch.Tensor:
        shape = observation.shape[:2]
        mask = torch.ones(*shape, len(self._problem.actions), dtype=torch.bool)
        agents = TensorDict({"observation": observation, "action_mask": mask}, shape)
        return self.experiment.policy(TensorDict({"agents": agents}, shape[:1]))["agents", "logits"]


def _only(env: PeerEnv, key: str) -> Composite:
    """The spec of one entry of what the agents observe."""
    agents = env.full_observation_spec_unbatched["agents"]
    return Composite(agents=Composite({key: agents[key].clone()}, shape=agents.shape))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algorithm", choices=["mappo", "ippo"])
    parser.add_argument("fleet")
    parser.add_argument("seconds", type=float)
    arguments = parser.parse_args()
    s, central = PPOSettings(), arguments.algorithm == "mappo"

    # BenchMARL's defaults suit other tasks, so it gets the settings that we tuned for this one.
    algorithm = (MappoConfig if central else IppoConfig).get_from_yaml()
    algorithm.lmbda, algorithm.clip_epsilon = s.gae_lambda, s.clip
    algorithm.share_param_critic = central  # one reward needs only one critic
    model = MlpConfig.get_from_yaml()
    model.num_cells, model.activation_class = list(s.hidden), torch.nn.ReLU
    config = ExperimentConfig.get_from_yaml()
    config.gamma, config.lr = fleet(arguments.fleet).discount, s.learning_rate
    config.share_policy_params = False
    config.on_policy_collected_frames_per_batch = s.batch_steps
    config.on_policy_n_envs_per_worker = s.batch_steps // EPISODE_STEPS
    config.on_policy_minibatch_size = s.minibatch_steps
    config.on_policy_n_minibatch_iters = s.epochs
    config.max_n_frames = s.batch_steps * 10**6
    config.evaluation = config.render = config.create_json = False
    config.loggers = []
    task = Offloading(arguments.fleet, {"common": central})
    with tempfile.TemporaryDirectory() as config.save_folder, one_core():
        track = Track(arguments.seconds, s.annealing_steps)
        Experiment(task, algorithm, model, seed=0, config=config, callbacks=[track]).run()


if __name__ == "__main__":
    main()
