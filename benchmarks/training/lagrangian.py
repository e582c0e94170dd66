"""PPO-Lagrangian, as a callback for an unshielded PPO: the usual way to keep to a cost budget without a shield.

A second critic learns the discounted cost. Each update follows (reward's advantage − λ·cost's advantage)/(1 + λ), and λ
rises for as long as recent episodes cost more than the budget. All of its state is an attribute of the model, so it is
saved in a checkpoint.
"""

import collections
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.torch_layers import create_mlp

BUDGET = 25.0  # An episode's cost, as in Safety-Gymnasium's benchmark.
RECENT_EPISODES = 10


class Dual:
    """The multiplier, the cost's critic, and the costs of the episodes under way and lately ended."""

    def __init__(self, observations: int, num_envs: int) -> None:
        self.multiplier = 0.0
        self.critic = torch.nn.Sequential(*create_mlp(observations, 1, [64, 64], torch.nn.Tanh))
        self.optimizer = torch.optim.Adam(self.critic.parameters(), 1e-3)
        self.running = np.zeros(num_envs)
        self.recent: collections.deque[float] = collections.deque(maxlen=RECENT_EPISODES)


class Lagrangian(BaseCallback):
    """`rate` is λ's rise in one update while episodes cost twice the `budget` or more."""

    def __init__(self, rate: float, budget: float = BUDGET) -> None:
        super().__init__()
        self._rate, self._budget = rate, budget

    def _on_training_start(self) -> None:
        model: Any = self.model
        if not hasattr(model, "dual"):
            model.dual = Dual(model.observation_space.shape[0], model.n_envs)
        self._dual: Dual = model.dual

    def _on_rollout_start(self) -> None:
        self._costs: list[NDArray[np.float64]] = []

    def _on_step(self) -> bool:
        dual, infos, gamma = self._dual, self.locals["infos"], self.model.gamma  # type: ignore[attr-defined]
        costs = np.array([info["cost"] for info in infos], np.float64)
        dual.running += costs
        costs *= 1 - gamma  # So that the critic's values lie between 0 and 1.
        for row in np.flatnonzero(self.locals["dones"]):
            dual.recent.append(dual.running[row])
            dual.running[row] = 0.0
            if infos[row]["TimeLimit.truncated"]:
                costs[row] += gamma * self._values(infos[row]["terminal_observation"])
        self._costs.append(costs)
        return True

    def _values(self, observations: NDArray[Any]) -> NDArray[np.float32]:
        with torch.no_grad():
            return self._dual.critic(torch.as_tensor(observations, dtype=torch.float32)).numpy()[..., 0]

    def _on_rollout_end(self) -> None:
        model: Any = self.model
        dual, buffer = self._dual, model.rollout_buffer
        values = self._values(np.concatenate([buffer.observations, self.locals["new_obs"][None]]))
        going = 1 - np.concatenate([buffer.episode_starts[1:], self.locals["dones"][None]])
        surprises = np.array(self._costs) + model.gamma * going * values[1:] - values[:-1]
        advantages, later = np.zeros_like(surprises), 0.0
        for step in reversed(range(len(surprises))):
            advantages[step] = later = surprises[step] + model.gamma * model.gae_lambda * going[step] * later
        self._fit_critic(buffer.observations, advantages + values[:-1])
        if dual.recent:
            excess = min(float(np.mean(dual.recent)) / self._budget - 1, 1.0)
            dual.multiplier = max(dual.multiplier + self._rate * excess, 0.0)
        # The reward's advantage is standardised, and the cost's is in units of cost.
        rewarding = buffer.advantages / (buffer.advantages.std() + 1e-8)
        buffer.advantages[...] = (rewarding - dual.multiplier * advantages / (1 - model.gamma)) / (1 + dual.multiplier)

    def _fit_critic(self, observations: NDArray[Any], targets: NDArray[Any]) -> None:
        model: Any = self.model
        inputs = torch.as_tensor(observations, dtype=torch.float32).flatten(0, 1)
        wanted = torch.as_tensor(targets, dtype=torch.float32).flatten()
        for _ in range(model.n_epochs):
            for rows in torch.randperm(len(wanted)).split(model.batch_size):
                self._dual.optimizer.zero_grad()
                torch.nn.functional.mse_loss(self._dual.critic(inputs[rows])[:, 0], wanted[rows]).backward()
                self._dual.optimizer.step()
