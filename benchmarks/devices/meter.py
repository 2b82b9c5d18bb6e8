"""What metering costs: the CPU time of a whole agent, in standby and while its app trains.

python benchmarks/devices/meter.py [--seconds 15]
"""

import argparse
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import psutil

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from support.cluster import Cluster, write_tiny_scenario
from support.fakes.board_app import seen_by_app, write_board_app
from support.fakes.hardware import FakeBoard, fake_plug, put
from support.scorecard import Scorecard

PMIC = "\n".join(f"R{n}_A current({n})=0.1A\nR{n}_V volt({n + 12})=3.3V" for n in range(12))
# Each meter's name, and how often it is read in a run.
METERS = {"ina2xx": 10, "ina3221": 10, "rapl": 10, "pi-pmic": 2, "shelly": 1, "model": 0}


def fit_meter(board: FakeBoard, meter: str, held: ExitStack) -> str:
    """Returns the agent's configuration."""
    config = f'[meter]\ndriver = "{meter}"\n'
    match meter:
        case "ina2xx":
            board.ina2xx(4.0)
        case "ina3221":
            board.ina3221(VDD_GPU_SOC=5, VDD_CPU_CV=2, VIN_SYS_5V0=4)
        case "rapl":
            board.rapl("intel-rapl:0", "package-0")
            board.rapl("intel-rapl:0:0", "dram")
        case "pi-pmic":
            board.vcgencmd(pmic_read_adc=PMIC)
        case "shelly":
            config += f'address = "{held.enter_context(fake_plug(lambda _: {"apower": 4.2}))}"'
    return config


def cpu_seconds(agent: psutil.Process) -> float:
    """Of the agent and the programs that it has run. The app's process is not counted."""
    times = agent.cpu_times()
    return float(times.user + times.system + times.children_user + times.children_system)


def percent_over(seconds: float, agent: psutil.Process, board: FakeBoard) -> float:
    started, before = time.monotonic(), cpu_seconds(agent)
    while (elapsed := time.monotonic() - started) < seconds:
        if (zone := board.sys / "class/powercap/intel-rapl:0").exists():
            put(zone, energy_uj=round(1e7 * (time.monotonic() % 1e4)))
        time.sleep(0.05)
    return 100 * (cpu_seconds(agent) - before) / elapsed


def percents_of_a_core(meter: str, seconds: float) -> tuple[float, float]:
    """In standby, and in a run."""
    with ExitStack() as held:
        folder = Path(held.enter_context(tempfile.TemporaryDirectory()))
        board = FakeBoard(folder / "board")
        board.cpufreq()
        board.wifi(signal=-84)
        flags = board.flags(fit_meter(board, meter, held))
        # The app's first call never ends.
        put(board.root, **{"hold-1": ""})
        scenario = write_tiny_scenario(folder / "scenario.toml", ["pi"], 1, 10 * seconds + 60)
        cluster = held.enter_context(
            Cluster(folder, scenario, write_board_app(board), {"PATH": str(board.bin)})
        )
        cluster.serve()
        agent = psutil.Process(cluster.agent("pi", *flags, emulate=False).pid)
        cluster.wait_for_devices(["pi"])
        # Until it has settled, and its counter has begun to move.
        percent_over(3, agent, board)
        in_standby = metered_percent(seconds, agent, board, cluster)
        run = cluster.start_run()
        while not seen_by_app(board) and run.poll() is None:
            percent_over(0.1, agent, board)
        in_run = metered_percent(seconds, agent, board, cluster)
        if run.poll() is not None:
            sys.exit(f"the run ended:\n{run.log}")
        return in_standby, in_run


def metered_percent(
    seconds: float, agent: psutil.Process, board: FakeBoard, cluster: Cluster
) -> float:
    log_before = cluster.agents["pi"].log
    percent = percent_over(seconds, agent, board)
    has_gap = "energy is missing" in cluster.agents["pi"].log.removeprefix(log_before)
    if has_gap or cluster.metric("fedjoule_fleet_silent_meters"):
        sys.exit(f"the agent did not stay metered:\n{cluster.agents['pi'].log}")
    return percent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=15, help="for each figure")
    seconds, card = parser.parse_args().seconds, Scorecard()
    for meter, hertz in METERS.items():
        in_standby, percent = percents_of_a_core(meter, seconds)
        card.at_most(f"agent with {meter}, in standby", in_standby, 1, "%")
        name = f"agent with {meter} at {hertz} Hz, in a run"
        if hertz == 10:
            card.at_most(name, percent, 1, "%")
        else:
            card.note(name, percent, "%")
    card.finish()


if __name__ == "__main__":
    main()
