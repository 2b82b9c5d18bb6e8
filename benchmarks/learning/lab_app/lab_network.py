"""The demo's network, with a step of 0.2."""

from typing import Any

from flwr.app import ArrayRecord

from fedjoule_cli._starter.app.digits import data, network


class Model:
    def __init__(self, arrays: ArrayRecord | None = None) -> None:
        self._weights = arrays.to_numpy_ndarrays() if arrays else network.initial_weights()

    def step(self, inputs: Any, labels: Any) -> None:
        network.descend(self._weights, data.Digits(inputs, labels), 0.2)

    def classify(self, inputs: Any) -> Any:
        first, first_bias, second, second_bias = self._weights
        return ((inputs @ first + first_bias).clip(min=0) @ second + second_bias).argmax(axis=1)

    def arrays(self) -> ArrayRecord:
        return ArrayRecord(self._weights)
