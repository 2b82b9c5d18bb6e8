"""fedjoule boards"""

from fedjoule._inputs import BOARDS
from fedjoule_cli._terminal.output import JsonOption, print_json


def command(as_json: JsonOption = False) -> None:
    """List the boards that a scenario can name, with the source and workload of their figures.

    \b
    Examples:
      fedjoule boards
      fedjoule boards --json
    """
    if as_json:
        boards = [
            {
                "name": name,
                "idle_power_watts": board.idle_watts,
                "points": [
                    {
                        "frequency_hertz": mhz * 1e6,
                        "power_watts": watts,
                        "samples_per_second": speed,
                    }
                    for mhz, watts, speed in board.points
                ],
                "workload": board.workload,
                "meter": board.meter,
                "source": board.source,
            }
            for name, board in BOARDS.items()
        ]
        print_json({"version": 1, "boards": boards})
        return
    for name, board in BOARDS.items():
        megahertz, watts, speed = board.points[-1]
        print(
            f"{name}: {board.idle_watts:.3g} W idle; {watts:.3g} W and {speed:.4g} samples a "
            f"second at {megahertz:g} MHz\n  workload: {board.workload}\n  meter: {board.meter}\n"
            f"  source: {board.source}"
        )
