# SPDX-License-Identifier: GPL-2.0
"""usage: rogue_peer.py OWN-ADDRESS SERVER-ADDRESS

Plays a broken node on tcp, for the server of a test: it opens connections that stay silent or stop
in the middle of a message, and sends a burst of nonsense. It prints `ready`, and holds the
connections for two minutes."""

import socket
import struct
import sys
import time

MIB = 1 << 20
SILENT, STALLED, BURST = 200, 250, 5000
OST_REQUESTS, UNUSED_PORTAL = 28, 60

own, server = sys.argv[1:]
# Privileged ones, but not LNet's own.
ports = iter(range(987, 511, -1))


def nid(address: str) -> int:
    return 0x20000 << 32 | int.from_bytes(socket.inet_aton(address))


def connect() -> socket.socket:
    return socket.create_connection((server, 988), 60, (own, next(ports)))


def greet() -> socket.socket:
    stream = connect()
    stream.sendall(struct.pack("<IIQ", 0xACCE7100, 1, nid(server)))
    stream.sendall(struct.pack("<IIQQIIQQII", 0x45726963, 3, nid(own), nid(server), 12345, 0, 1, 0, 1, 0))
    assert len(stream.makefile("rb").read(56)) == 56, "the server has refused a connection"
    return stream


def put(portal: int, length: int) -> bytes:
    frame = struct.pack("<II16x", 0xC1, 0)
    return frame + struct.pack(
        "<QQIIIIqqQIIII", nid(server), nid(own), 12345, 12345, 1, length, -1, -1, 0, 0, 0, portal, 0)


with greet() as oversized:
    oversized.sendall(put(OST_REQUESTS, MIB + 1))
    assert oversized.recv(1) == b"", "a message that is too long has not ended its connection"

held = [greet() for _ in range(STALLED)]
for connection in held[1:]:
    connection.sendall(put(UNUSED_PORTAL, MIB) + bytes(5000))
held[0].sendall(put(UNUSED_PORTAL, 100_001) + bytes(100_001))
held[0].sendall((put(OST_REQUESTS, 1000) + bytes(1000)) * BURST)
held += [connect() for _ in range(SILENT)]
print("ready", flush=True)
time.sleep(120)
