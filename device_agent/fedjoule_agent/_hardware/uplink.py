"""Which network interface leads to the orchestrator, and whether it is a wire."""

import socket
import sys
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address
from pathlib import Path
from typing import NamedTuple, TypeAlias

from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._iw import wireless_interfaces

Peer: TypeAlias = IPv4Address | IPv6Address

_ETHERNET_TYPE = 1
_REJECTING_ROUTE = 0x200
# A VLAN on a bond in a bridge.
_MOST_LAYERS = 4


class Wire(NamedTuple):
    interface: str
    # As negotiated with the switch. A virtual machine's interface has none.
    speed_bps: float | None


class _Route(NamedTuple):
    network: IPv4Network | IPv6Network
    metric: int
    interface: str


def resolve(host: str) -> Peer | None:
    """It may block. None for a name that has no address now."""
    try:
        return ip_address(socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)[0][4][0])
    except (OSError, ValueError):
        return None


def uplink_interface(sysfs: Path, peer: Peer | None) -> str | None:
    """The physical interface of the best route to `peer`, or else of the default route.

    A tunnel says nothing of the link beneath it, and nor does loopback, where SSH forwards a port.
    """
    routes = sorted(_routes(sysfs), key=lambda route: (-route.network.prefixlen, route.metric))
    to_peer = [route for route in routes if peer and not peer.is_loopback and peer in route.network]
    defaults = [route for route in routes if route.network.prefixlen == 0]
    defaults.sort(key=lambda route: route.network.version)
    names = (_physical(sysfs, route.interface) for route in to_peer[:1] + defaults[:1])
    return next(filter(None, names), None)


def find_wire(sysfs: Path, peer: Peer | None) -> Wire | None:
    """None unless the orchestrator is known to be reached over Ethernet."""
    name = uplink_interface(sysfs, peer) or _only_link(sysfs)
    if name is None or name.startswith("ww") or name in wireless_interfaces(sysfs):
        return None
    folder = sysfs / "class/net" / name
    if _system.optional_integer(folder / "type") not in (None, _ETHERNET_TYPE):
        return None
    # An unknown speed is -1, which older kernels print without its sign.
    megabits = _system.optional_integer(folder / "speed") or 0
    return Wire(name, 1e6 * megabits if 0 < megabits < 2**31 and megabits != 2**16 - 1 else None)


def _only_link(sysfs: Path) -> str | None:
    """Where no route tells, the one physical interface that is up."""
    folders = (path.parent for path in _system.find(sysfs, "class/net/*/device"))
    names = [each.name for each in folders if _system.optional_text(each / "operstate") == "up"]
    return names[0] if len(names) == 1 else None


def _physical(sysfs: Path, name: str, layers: int = _MOST_LAYERS) -> str | None:
    """The interface itself, or the one beneath a bridge, a bond or a VLAN."""
    folder = sysfs / "class/net" / name
    if (folder / "device").exists():
        return name
    lower = [path.name.removeprefix("lower_") for path in _system.find(folder, "lower_*")]
    lower.sort(key=lambda each: _system.optional_text(folder.parent / each / "operstate") != "up")
    names = (_physical(sysfs, each, layers - 1) for each in lower if layers)
    return next(filter(None, names), None)


def _routes(sysfs: Path) -> Iterator[_Route]:
    for fields in _table(sysfs.parent / "proc/net/route"):
        # The first line holds the headings.
        with suppress(ValueError, OverflowError):
            name, target, _, flags, _, _, metric, mask, *_ = fields
            # Each is printed as a number in this machine's byte order.
            address, bits = (int(text, 16).to_bytes(4, sys.byteorder) for text in (target, mask))
            network = IPv4Network((address, int.from_bytes(bits).bit_count()), strict=False)
            if not int(flags, 16) & _REJECTING_ROUTE:
                yield _Route(network, int(metric), name)
    for fields in _table(sysfs.parent / "proc/net/ipv6_route"):
        with suppress(ValueError):
            target, length, _, _, _, metric, _, _, flags, name = fields
            prefix = IPv6Network((int(target, 16), int(length, 16)), strict=False)
            if not int(flags, 16) & _REJECTING_ROUTE:
                yield _Route(prefix, int(metric, 16), name)


def _table(path: Path) -> list[list[str]]:
    try:
        return [line.split() for line in path.read_text(errors="replace").splitlines()]
    except OSError:
        return []
