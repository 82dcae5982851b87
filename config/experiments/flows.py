#!/usr/bin/env python3
"""Sends numbered UDP packets to a node, each as a flow of its own, and prints what became of them: flows.py NODE SECONDS."""

import ctypes
import json
import socket
import subprocess
import sys
import time
from itertools import pairwise

PACKETS_A_SECOND = 2000
BURST = 10
PAYLOAD_LEN = 1000


def enter(namespace: int) -> None:
    if ctypes.CDLL(None).setns(namespace, 0) != 0:
        sys.exit("cannot enter a node; run this in one of a lab's")


def sent_bytes() -> dict[str, int]:
    """By neighbour, as the kernel counts them."""
    with open("/proc/net/dev") as table:
        rows = [line.replace(":", " ").split() for line in table]
    return {row[0].removeprefix("to-"): int(row[9]) for row in rows if row[0].startswith("to-")}


node, count = sys.argv[1], round(float(sys.argv[2]) * PACKETS_A_SECOND)
target = (subprocess.check_output(["waybill", "lab", "addr", node], text=True).strip(), 5201)
with open("/proc/self/ns/net") as here, open(f"/run/netns/{node}") as there:
    enter(there.fileno())
    receiver = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    receiver.bind(target)
    enter(here.fileno())
sent_at: list[float] = []
arrived: list[int] = []
before = sent_bytes()
# The last fifth of a second is not judged, so that none of the packets before it is still under way.
while len(sent_at) < count + PACKETS_A_SECOND // 5:
    for _ in range(BURST):
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            sender.sendto(len(sent_at).to_bytes(4, "big").ljust(PAYLOAD_LEN), target)
        sent_at.append(time.monotonic())
    time.sleep(BURST / PACKETS_A_SECOND)
    try:
        while True:
            arrived.append(int.from_bytes(receiver.recv(4), "big"))
    except BlockingIOError:
        pass
carried = {neighbor: total - before[neighbor] for neighbor, total in sent_bytes().items()}
lost = sorted(set(range(count)) - set(arrived))
report = {
    "shares": {neighbor: part / sum(carried.values()) for neighbor, part in carried.items()},
    "lost": len(lost),
    "reordered": sum(later < earlier for earlier, later in pairwise(arrived)),
    "loss_seconds": sent_at[lost[-1]] - sent_at[lost[0]] if lost else 0,
    "loss_share": len(lost) / (lost[-1] - lost[0] + 1) if lost else 0,
}
print(json.dumps(report))
