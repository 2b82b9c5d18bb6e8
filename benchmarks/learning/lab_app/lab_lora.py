"""LoRA (Hu et al., 2021) on an ImageNet ResNet-18. Only the adapters and a new head are sent.

The adapters are on the two convolutions of the last block. All before it is frozen, so
`frozen_features` is worked out once and stands for the images.
"""

from functools import cache
from typing import Any

import torch
from huggingface_hub import hf_hub_download
from lab_cnn import Model as AdamModel
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional

_RANK = 8


@cache
def _pretrained() -> dict[str, Tensor]:
    return load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))


def _convolve(x: Tensor, name: str, stride: int = 1) -> Tensor:
    weight = _pretrained()[f"{name}.weight"]
    return functional.conv2d(x, weight, stride=stride, padding=weight.shape[-1] // 2)


def _normalise(x: Tensor, name: str) -> Tensor:
    parts = ("running_mean", "running_var", "weight", "bias")
    return functional.batch_norm(x, *(_pretrained()[f"{name}.{part}"] for part in parts))


@torch.no_grad()
def frozen_features(images: Any) -> Any:
    x = torch.from_numpy(images).reshape(-1, 1, 28, 28).expand(-1, 3, -1, -1) / 0.3
    x = functional.max_pool2d(_normalise(_convolve(x, "conv1", 2), "bn1").relu(), 3, 2, 1)
    for block in ("1.0", "1.1", "2.0", "2.1", "3.0", "3.1", "4.0"):
        name, shrinks = f"layer{block}", block in ("2.0", "3.0", "4.0")
        y = _normalise(_convolve(x, f"{name}.conv1", 1 + shrinks), f"{name}.bn1").relu()
        y = _normalise(_convolve(y, f"{name}.conv2"), f"{name}.bn2")
        if shrinks:
            x = _normalise(_convolve(x, f"{name}.downsample.0", 2), f"{name}.downsample.1")
        x = (x + y).relu()
    return x.flatten(1).numpy()


@cache
def _centre(name: str) -> Tensor:
    """A digit is one pixel wide by the last block, so only a kernel's centre meets it."""
    return _pretrained()[f"layer4.1.{name}.weight"][:, :, 1, 1].contiguous()


class _Adapter(nn.Module):
    def __init__(self, number: int) -> None:
        super().__init__()
        self.number = number
        self.down, self.up = nn.Linear(512, _RANK, bias=False), nn.Linear(_RANK, 512, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x: Tensor) -> Tensor:
        y = functional.linear(x, _centre(f"conv{self.number}")) + self.up(self.down(x))
        return _normalise(y, f"layer4.1.bn{self.number}")


class _LastBlock(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first, self.second, self.head = _Adapter(1), _Adapter(2), nn.Linear(512, 10)

    def forward(self, x: Tensor) -> Any:
        return self.head((x + self.second(self.first(x).relu())).relu())


class Model(AdamModel):
    def build(self) -> nn.Module:
        return _LastBlock()
