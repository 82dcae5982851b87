#!/usr/bin/env python3
"""Compares Waybill on Ethernet links with wireguard-go: TCP between two gateways, and ping along four links.

    sudo waybill lab run line:5 -- config/experiments/wireguard.py

It needs iperf3, wg and wireguard-go. WireGuard gets veth pairs of its own between the same namespaces, so that Waybill's
XDP programs cost it nothing. The two take turns. Both encrypt. `waybill bench tunnel` compares them over UDP.
"""

import json
import re
import statistics
import subprocess
import sys
import tempfile
from functools import partial

sys.dont_write_bytecode = True
from lab import address, options, output, serve, start, stop_all, wait_until, within

NODES = ["r1", "r2", "r3", "r4", "r5"]
TURNS = 3
PINGS_A_SECOND = 200


def has_device(node: str, device: str) -> bool:
    return subprocess.run(within(node, "wg", "show", device), capture_output=True, check=False).returncode == 0


def ip(node: str, command: str) -> None:
    output(["ip", "-n", node, *command.split()])


def tunnel(link: int, ends: list[str]) -> None:
    """Link K is 10.91.K.0/24 outside and 10.92.K.0/24 inside."""
    secrets = [output(["wg", "genkey"]) for _ in ends]
    publics = [subprocess.check_output(["wg", "pubkey"], input=secret, text=True).strip() for secret in secrets]
    ip(ends[0], f"link add plain{link} type veth peer name plain{link} netns {ends[1]}")
    for side, node in enumerate(ends):
        # Its control socket is named after it, in a directory that all nodes share.
        device = f"wg{link}{node}"
        start(node, "sh", "-c", f"exec wireguard-go --foreground {device} 2>/dev/null")
        wait_until("wireguard-go runs", partial(has_device, node, device))
        with tempfile.NamedTemporaryFile("w") as key:
            print(secrets[side], file=key, flush=True)
            peer = ["peer", publics[1 - side], "endpoint", f"10.91.{link}.{2 - side}:{51820 + link}", "allowed-ips", "0.0.0.0/0"]
            output(within(node, "wg", "set", device, "listen-port", str(51820 + link), "private-key", key.name, *peer))
        for name, network in [(f"plain{link}", 91), (device, 92)]:
            ip(node, f"address add 10.{network}.{link}.{1 + side}/24 dev {name}")
            ip(node, f"link set {name} up")
        for other in range(link + 1, len(NODES) - 1) if side == 0 else range(link):
            ip(node, f"route add 10.92.{other}.0/24 dev {device}")
        output(within(node, "sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward"))


def tcp_rate(target: str, seconds: int) -> float:
    client = ["iperf3", "--client", target, "--time", str(seconds), "--json"]
    return json.loads(output(within("r1", *client)))["end"]["sum_received"]["bits_per_second"]


def round_trips(target: str, seconds: int) -> list[float]:
    """In microseconds."""
    text = output(within("r1", "ping", "-c", str(seconds * PINGS_A_SECOND), "-i", str(1 / PINGS_A_SECOND), target))
    return [1000 * float(time) for time in re.findall(r"time=([0-9.]+)", text)]


def measure(seconds: int) -> dict[str, dict[str, float]]:
    for link in range(len(NODES) - 1):
        tunnel(link, NODES[link : link + 2])
    targets = {"waybill": (address("r2"), address("r5")), "wireguard": ("10.92.0.2", f"10.92.{len(NODES) - 2}.2")}
    for _, far in targets.values():
        output(within("r1", "ping", "-c", "1", "-w", "60", far))
    serve("r2", 5201)
    rates: dict[str, list[float]] = {name: [] for name in targets}
    trips: dict[str, list[float]] = {name: [] for name in targets}
    for _ in range(TURNS):
        for name, (near, far) in targets.items():
            trips[name] += round_trips(far, seconds)
            rates[name].append(tcp_rate(near, seconds))
    percentiles = {name: statistics.quantiles(trips[name], n=100) for name in targets}
    return {name: {"tcp": statistics.median(rates[name]), "median": percentiles[name][49], "p99": percentiles[name][98]} for name in targets}


def main() -> None:
    arguments = options(__doc__.splitlines()[0])
    try:
        found = measure(arguments.seconds)
    finally:
        stop_all()
    rows = [("TCP, Mbit/s", "tcp", 1e6), ("ping, median µs", "median", 1), ("ping, 99th percentile", "p99", 1)]
    ours, theirs = found["waybill"], found["wireguard"]
    lines = [f"{title:22}{ours[key] / unit:9.0f}{theirs[key] / unit:14.0f}{ours[key] / theirs[key]:7.2f}" for title, key, unit in rows]
    print(json.dumps(found) if arguments.json else "\n".join([f"{'':22}  Waybill  wireguard-go  ratio", *lines]))


main()
