"""`fedjoule paper`."""

import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from fedjoule import InputError
from fedjoule._console import stderr


class FigureFormat(StrEnum):
    PNG = "png"
    PDF = "pdf"
    SVG = "svg"


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")],
    figure_format: Annotated[
        FigureFormat, typer.Option("--format", help="The figures' format.")
    ] = FigureFormat.PNG,
    cnn: Annotated[
        bool, typer.Option("--cnn", help="Train the paper's CNN: far slower, and needs PyTorch.")
    ] = False,
    samples: Annotated[
        int, typer.Option(min=1, max=1000, help="Digits on each device, for the accuracy figure.")
    ] = 333,
    learning_rate: Annotated[
        float, typer.Option(help="The paper gives none; the default is fitted.")
    ] = 0.015,
    max_rounds: Annotated[int, typer.Option(min=1, help="Stop each accuracy curve here.")] = 50,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="For the initial weights.")] = 0,
) -> None:
    """Draw the six figures of Mo and Xu's paper, and write their data as CSV.

    Five are sweeps of modelled energy, with fitted values where the paper gives none. The sixth is
    accuracy, from federated training on MNIST. Earlier figures in DIR are replaced.

    \b
    Examples:
      fedjoule paper --out figures
      fedjoule paper --out figures --format pdf --cnn
    """
    from fedjoule_cli._studies.paper.accuracy import Training
    from fedjoule_cli._studies.paper.figures import write_figures

    if not 0 < learning_rate < math.inf:
        raise InputError(f"--learning-rate is {learning_rate:g}. Give a number above zero.")
    training = Training(cnn, samples, learning_rate, max_rounds, seed)
    for line in write_figures(out, figure_format, training):
        stderr.print(line, soft_wrap=True)
