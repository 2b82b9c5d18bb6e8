"""What compression saves and costs: bytes and accuracy on the reference lab, speed, and memory.

The lab's eight devices train the demo's network on its 4,000 digits, split evenly or skewed by
label, with minibatches of 50, one epoch a round. That runs in this process, for five seeds, and
counts payloads. Then the demo's lab runs as real processes to its target, flat out, behind a TCP
relay that counts every byte of the agents' connections. Speed is in plain bytes for each second of
CPU time, with the C library's heap set as an agent sets it. `serve` keeps more of its freed memory.
Name any of speed, lab, wire and memory to run only those.
"""

import sys
import tempfile
import time
import tracemalloc
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import fedjoule
from fedjoule._buffers import reuse_chunk_memory
from fedjoule_cli._starter.app.digits import data, network
from fedjoule_cli._starter.lab import write_lab
from fedjoule_proto._codec import DeviceCodec, ServerCodec, decode_reply

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from support.cluster import Cluster
from support.fakes.cuttable_link import CuttableLink
from support.payloads import noise, pack, unpack
from support.scorecard import Scorecard

DEVICES, SEEDS, ROUNDS, BATCH, STEP, TARGET = 8, 5, 40, 50, 0.2, 0.89


class Trained(NamedTuple):
    accuracy: float
    rounds_to_target: float
    # Summed up to the round that reached the target, so the first model weighs in fully.
    up_bytes_a_round: float
    down_bytes_a_round: float


def shares(labels: np.ndarray, rng: np.random.Generator, is_skewed: bool) -> list[np.ndarray]:
    owners = np.arange(len(labels)) % DEVICES
    for digit in range(10) if is_skewed else ():
        rows = np.flatnonzero(labels == digit)
        owners[rows] = rng.choice(DEVICES, len(rows), p=rng.dirichlet([0.3] * DEVICES))
    return [np.flatnonzero(owners == device) for device in range(DEVICES)]


def train(compression: str, seed: int, is_skewed: bool) -> Trained:
    parts = [data.partition(index, 4) for index in range(4)]
    images, labels = (np.concatenate(column) for column in zip(*parts, strict=True))
    held_out, rng = data.held_out(), np.random.default_rng(seed)
    np.random.seed(seed)  # noqa: NPY002
    weights, server = network.initial_weights(), ServerCodec(compression)
    devices = [(DeviceCodec(compression), rows) for rows in shares(labels, rng, is_skewed)]
    accuracies, traffic = [0.1], np.zeros((ROUNDS, 2))
    for round in range(ROUNDS):
        sent = pack(dict(zip("0123", weights, strict=True)), config={"server-round": round + 1})
        broadcast, weights = server.broadcast([sent]), [np.zeros_like(w) for w in weights]
        for device, rows in devices:
            download = broadcast.download(0, device.held)
            received = device.receive(download)
            local, order = unpack(received.payload), rng.permutation(rows)
            for batch in np.split(order, range(BATCH, len(order), BATCH)) if len(rows) else ():
                network.train([*local.values()], data.Digits(images[batch], labels[batch]), 1, STEP)
            reply = pack(local, metrics={"num-examples": len(rows), "train_loss": rng.random()})
            upload = device.send(reply, received, round).data
            traffic[round] += len(upload), len(download)
            for total, got in zip(
                weights, unpack(decode_reply(upload, sent)).values(), strict=True
            ):
                total += got * (len(rows) / len(labels))
        accuracies.append(network.evaluate(weights, held_out)[1])
    best = np.maximum.accumulate(accuracies)
    rounds = float(np.interp(TARGET, best, range(ROUNDS + 1)))
    return Trained(np.mean(accuracies[-5:]), rounds, *traffic[: int(np.ceil(rounds))].mean(axis=0))


def lab(card: Scorecard, is_skewed: bool) -> None:
    plain, auto = (
        Trained(*np.mean([train(compression, seed, is_skewed) for seed in range(SEEDS)], axis=0))
        for compression in ("none", "auto")
    )
    name = "skewed" if is_skewed else "even"
    up, down = np.divide(plain[2:], auto[2:])
    card.at_least(f"{name}: fewer bytes up a round, until {TARGET:.0%}", up, 20, "x")
    card.at_least(f"{name}: fewer bytes down a round, with the first model", down, 8, "x")
    for compression, result in (("none", plain), ("auto", auto)):
        card.note(f"{name}: rounds to {TARGET:.0%}, {compression}", result.rounds_to_target)
        card.note(
            f"{name}: accuracy after {ROUNDS} rounds, {compression}", 100 * result.accuracy, "%"
        )
    card.at_most(f"{name}: accuracy lost", 100 * (plain.accuracy - auto.accuracy), 1, "pt")


def speed(card: Scorecard, compression: str, name: str, shapes: list[tuple[int, ...]]) -> None:
    """On dense Gaussian differences, which have the most values to code."""
    model = {str(i): noise(i, shape, 0.05) for i, shape in enumerate(shapes)}
    server, device, seconds = ServerCodec(compression), DeviceCodec(compression), []
    for round in range(1, 8):
        sent = pack(model)
        model = {k: v + noise((round, int(k)), v.shape, 1e-3) for k, v in model.items()}
        reply, marks = pack(model), [time.process_time()]
        download = server.broadcast([sent]).download(0, device.held)
        marks.append(time.process_time())
        received = device.receive(download)
        marks.append(time.process_time())
        upload = device.send(reply, received, round).data
        marks.append(time.process_time())
        decode_reply(upload, sent)
        seconds.append(np.diff([*marks, time.process_time()]))
    rates = len(reply) / 1e6 / np.median(seconds, axis=0)
    label = f"{compression}, {name} of {len(reply) / 1e6:.1f} MB"
    steps = "server codes", "device decodes", "device codes", "server decodes"
    for step, rate in zip(steps, rates, strict=True):
        card.at_least(f"{label}: {step}", rate, 150, "MB/s")
    card.note(f"{label}: fewer bytes up", len(reply) / len(upload), "x")


def decoder_memory(card: Scorecard) -> None:
    weights = noise(0, 25_000_000)
    sent, reply = pack({"w": weights}), pack({"w": weights + noise(1, weights.shape, 0.01)})
    device = DeviceCodec("auto")
    upload = device.send(reply, device.receive(sent), 1).data
    tracemalloc.start()
    decode_reply(upload, sent)
    copies = tracemalloc.get_traced_memory()[1] / len(sent)
    card.at_most("decoding a reply of 100 MB, with the result", copies, 1.1, "copy")


def wire(card: Scorecard) -> None:
    with tempfile.TemporaryDirectory() as folder:
        app, scenario = write_lab(Path(folder, "lab"), DEVICES, ROUNDS)
        ids, a_round = fedjoule.load_scenario(scenario).devices.ids, {}
        with Cluster(folder, scenario, app, {"XDG_STATE_HOME": folder}) as cluster:
            cluster.serve()
            with closing(CuttableLink(cluster.address)) as link:
                for id in ids:
                    cluster.agent(id, address=link.address)
                cluster.wait_for_devices(ids)
                for mode in ("none", "auto"):
                    before = np.array([*link.passed_bytes.values()])
                    options = "--policy", "min-delay-tdma", "--compression", mode
                    result = cluster.start_run(*options).result(timeout=600)
                    rounds = result["rounds_completed"]
                    a_round[mode] = ([*link.passed_bytes.values()] - before) / rounds
                    card.note(f"real run, {mode}: rounds to {TARGET:.0%}", rounds)
    up, down = a_round["none"] / a_round["auto"]
    card.at_least("real run: fewer bytes up a round, on the wire", up, 20, "x")
    card.at_least("real run: fewer bytes down a round, on the wire", down, 8, "x")


def main() -> None:
    card, parts = Scorecard(), sys.argv[1:] or ["speed", "lab", "wire", "memory"]
    reuse_chunk_memory()
    widths = [64] * 4 + [128] * 4 + [256] * 4 + [512] * 3
    resnet = [shape for n in widths for shape in [(n, n, 3, 3), *[(n,)] * 4]]
    for compression in ("auto", "lossless") if "speed" in parts else ():
        speed(card, compression, "the lab's model", [(784, 128), (128,), (128, 10), (10,)])
        speed(card, compression, "a ResNet", resnet)
    with threadpool_limits(1):
        for is_skewed in (False, True) if "lab" in parts else ():
            lab(card, is_skewed)
    if "wire" in parts:
        wire(card)
    if "memory" in parts:
        decoder_memory(card)
    card.finish()


if __name__ == "__main__":
    main()
