"""A hub for the orchestrator, and one shaped link from it to each device. None leads out."""

from collections.abc import Mapping
from ipaddress import IPv4Address
from typing import NamedTuple, Self

from fedjoule_cli._testbed.delay_line import DelayLine, has_netem
from fedjoule_cli._testbed.namespace import Namespace
from fedjoule_cli._testbed.shapes import Shape

HUB_ADDRESS = IPv4Address("10.77.0.1")

# A full Ethernet frame, and what it carries for TCP with timestamps.
_FRAME_BYTES, _PAYLOAD_BYTES = 1514, 1448
_BURST_SECONDS = 0.004
_QUEUE_SECONDS = 0.2
_LEAST_QUEUE_FRAMES = 32
_LOSS_STEPS = 1_000_000
_DELAYED_FRAMES = 100_000


class _End(NamedTuple):
    namespace: Namespace
    interface: str
    address: IPv4Address


class Network:
    def __init__(self, shapes: Mapping[str, Shape]) -> None:
        self.shapes = shapes
        self.partitioned: set[str] = set()
        self._opened: list[Namespace | DelayLine] = []
        self._links: dict[str, tuple[_End, _End]] = {}

    def __enter__(self) -> Self:
        try:
            is_delayed = any(shape.delay_seconds for shape in self.shapes.values())
            self._has_netem = is_delayed and has_netem()
            self.hub = self._new_namespace()
            self.hub.configure("ip", f"address add {HUB_ADDRESS} dev lo")
            for number, id in enumerate(self.shapes, 1):
                self._connect(id, number)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        while self._opened:
            self._opened.pop().close()

    def namespace_of(self, id: str) -> Namespace:
        return self._links[id][1].namespace

    def set_partitioned(self, id: str, is_cut: bool) -> None:
        """Packets vanish, and neither end is told, as when a device goes out of range."""
        for end in self._links[id]:
            _drop(end, 1.0 if is_cut else self.shapes[id].loss)
        (self.partitioned.add if is_cut else self.partitioned.discard)(id)

    def _new_namespace(self) -> Namespace:
        self._opened.append(namespace := Namespace())
        namespace.configure("ip", "link set lo up")
        return namespace

    def _connect(self, id: str, number: int) -> None:
        hub = _End(self.hub, f"device{number}", HUB_ADDRESS)
        device = _End(self._new_namespace(), "uplink", HUB_ADDRESS + number)
        self._links[id], shape = (hub, device), self.shapes[id]
        netem_seconds = shape.delay_seconds if self._has_netem else 0.0
        if shape.delay_seconds and not self._has_netem:
            self._opened.append(
                DelayLine(self.hub, (hub.interface, device.interface), shape.delay_seconds)
            )
            joining = [f"link set {end.interface} gso_max_segs 1" for end in (hub, device)]
            joining.append(f"link set {device.interface} netns {device.namespace.path}")
        else:
            joining = [
                f"link add name {hub.interface} gso_max_segs 1 type veth "
                f"peer name {device.interface} gso_max_segs 1 netns {device.namespace.path}"
            ]
        # Without segment offload, so that what is queued or lost is one frame and not forty.
        self.hub.configure("ip", *joining)
        for end, peer, rate_bps in ((hub, device, shape.down_bps), (device, hub, shape.up_bps)):
            end.namespace.configure(
                "ip",
                f"address add {end.address} peer {peer.address} dev {end.interface}",
                f"link set {end.interface} up",
            )
            _limit(end, rate_bps, netem_seconds)
        self.set_partitioned(id, False)


def _limit(end: _End, rate_bps: float | None, delay_seconds: float) -> None:
    """Shape what leaves by this end."""
    add, place = f"qdisc add dev {end.interface}", "root"
    if rate_bps is not None:
        bytes_per_second = rate_bps / 8 * _FRAME_BYTES / _PAYLOAD_BYTES
        burst = max(bytes_per_second * _BURST_SECONDS, 2 * _FRAME_BYTES)
        limit = max(bytes_per_second * _QUEUE_SECONDS, _LEAST_QUEUE_FRAMES * _FRAME_BYTES)
        bucket = f"rate {8 * bytes_per_second:.0f}bit burst {burst:.0f} limit {limit:.0f}"
        end.namespace.configure("tc", f"{add} root handle 1: tbf {bucket}")
        place = "parent 1:1"
    if delay_seconds:
        netem = f"netem delay {1e6 * delay_seconds:.0f}us limit {_DELAYED_FRAMES}"
        end.namespace.configure("tc", f"{add} {place} {netem}")


def _drop(end: _End, share: float) -> None:
    """Lose this share of what arrives. A sender would learn of its own drops, and not wait."""
    chain = f"inet testbed {end.interface}"
    lines = [
        "add table inet testbed",
        f"add chain {chain} {{ type filter hook input priority 0; }}",
        f"flush chain {chain}",
    ]
    if steps := round(share * _LOSS_STEPS):
        chance = f"numgen random mod {_LOSS_STEPS} < {steps}" if steps < _LOSS_STEPS else ""
        lines.append(f'add rule {chain} iifname "{end.interface}" {chance} counter drop')
    end.namespace.configure("nft", *lines)
