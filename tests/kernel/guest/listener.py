"""At the access point: print the level, in dBm, of each frame from one address, once stdin ends."""

import select
import socket
import struct
import sys

# The sizes and alignments of radiotap's fields before the signal: time, flags, rate, channel, hops.
FIELDS = ((8, 8), (1, 1), (1, 1), (4, 2), (2, 2))
SIGNAL, MORE_FLAGS, EVERY_PROTOCOL = 1 << 5, 1 << 31, 3


def signal_dbm(frame, sender):
    length, present = struct.unpack_from("<HI", frame, 2)
    if frame[length + 10 : length + 16] != sender or not present & SIGNAL:
        return None
    offset = 8
    while struct.unpack_from("<I", frame, offset - 4)[0] & MORE_FLAGS:
        offset += 4
    for bit, (size, alignment) in enumerate(FIELDS):
        if present >> bit & 1:
            offset += -offset % alignment + size
    return struct.unpack_from("b", frame, offset)[0]


def listen(sender):
    levels = []
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(EVERY_PROTOCOL)) as air:
        air.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        air.bind(("monitor", 0))
        print("listening", flush=True)
        while air in select.select([air, sys.stdin], [], [])[0]:
            levels.append(signal_dbm(air.recv(256), sender))
    print(*(level for level in levels if level is not None))


if __name__ == "__main__":
    listen(bytes.fromhex(sys.argv[1].replace(":", "")))
