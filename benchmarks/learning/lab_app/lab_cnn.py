"""A PyTorch CNN with BatchNorm, trained by Adam. Its whole state is sent, as is usual."""

from typing import Any

import torch
from flwr.app import ArrayRecord
from torch import nn


class Model:
    def __init__(self, arrays: ArrayRecord | None = None) -> None:
        self.net = self.build()
        if arrays:
            self.net.load_state_dict(arrays.to_torch_state_dict())
        self._optimiser = torch.optim.Adam(self.net.parameters(), lr=3e-3)

    def build(self) -> nn.Module:
        return nn.Sequential(
            nn.Unflatten(1, (1, 28, 28)),
            *(nn.Conv2d(1, 8, 5, stride=2, padding=2), nn.BatchNorm2d(8), nn.ReLU()),
            *(nn.Conv2d(8, 16, 3, stride=2, padding=1), nn.BatchNorm2d(16), nn.ReLU()),
            *(nn.Flatten(), nn.Linear(16 * 7 * 7, 64), nn.ReLU(), nn.Linear(64, 10)),
        )

    def step(self, inputs: Any, labels: Any) -> None:
        self._optimiser.zero_grad()
        scores = self.net(torch.from_numpy(inputs))
        nn.functional.cross_entropy(scores, torch.from_numpy(labels).long()).backward()
        self._optimiser.step()

    @torch.no_grad()
    def classify(self, inputs: Any) -> Any:
        return self.net.eval()(torch.from_numpy(inputs)).argmax(dim=1).numpy()

    def arrays(self) -> ArrayRecord:
        return ArrayRecord(self.net.state_dict())
