"""Writes cases as a capture of raw IPv4 packets. Each has addresses of its own, so that thresholds do not interfere."""

import re
import struct
from collections.abc import Iterator
from ipaddress import IPv4Address
from pathlib import Path

from .cases import Case

HOME_NET = "10.0.0.0/8"
HOME, EXTERNAL = IPv4Address("10.0.0.0"), IPv4Address("198.18.0.0")
FIN, SYN, PSH, ACK = 1, 2, 8, 16
PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17}
RAW_IP = 101

End = tuple[IPv4Address, int]


def case_number(addresses: list[str]) -> int:
    return int(min(map(IPv4Address, addresses))) & 0xFFFF


def ends(case: Case, number: int) -> list[End]:
    """The client and the server."""
    (source, _), (destination, _) = case.rule.ends
    is_outbound = source == "$HOME_NET" or destination == "$EXTERNAL_NET"
    found = []
    for (addresses, ports), base in zip(case.rule.ends, [HOME, EXTERNAL] if is_outbound else [EXTERNAL, HOME]):
        literal, port = re.search(r"\d+(\.\d+){3}", addresses), re.search(r"\d+", ports.replace("$HTTP_PORTS", "80").replace("$SSH_PORTS", "22"))
        found.append((IPv4Address(literal[0]) if literal else base + number, int(port[0]) if port else 40000))
    return found[::-1] if case.rule.is_from_server else found


def checksum(data: bytes) -> bytes:
    return (-int.from_bytes(data + b"\0" * (len(data) % 2), "big") % 0xFFFF).to_bytes(2, "big")


def ip_packet(source: End, destination: End, protocol: int, segment: bytes) -> bytes:
    addresses, at = source[0].packed + destination[0].packed, {1: 2, 6: 16, 17: 6}[protocol]
    pseudo_header = b"" if protocol == 1 else addresses + struct.pack("!HH", protocol, len(segment))
    header = struct.pack("!BBHIBB", 0x45, 0, 20 + len(segment), 0, 64, protocol)
    return header + checksum(header + addresses) + addresses + segment[:at] + checksum(pseudo_header + segment) + segment[at + 2 :]


def tcp_packets(case: Case, pair: list[End]) -> Iterator[bytes]:
    sequences = [1000, 500_000]

    def send(side: int, flags: int, data: bytes = b"") -> bytes:
        ack = sequences[1 - side] if flags & ACK else 0
        header = struct.pack("!HHIIBBHI", pair[side][1], pair[1 - side][1], sequences[side], ack, 0x50, flags, 65535, 0)
        sequences[side] += len(data) + bool(flags & (SYN | FIN))
        return ip_packet(pair[side], pair[1 - side], 6, header + data)

    yield from [send(0, SYN), send(1, SYN | ACK), send(0, ACK)]
    for side, data in case.turns:
        yield from (send(side, PSH | ACK, data[at : at + case.segment_len]) for at in range(0, len(data), case.segment_len))
        yield send(1 - side, ACK)
    yield from [send(0, FIN | ACK), send(1, FIN | ACK), send(0, ACK)]


def packets(case: Case, number: int) -> Iterator[bytes]:
    pair, protocol = ends(case, number), PROTOCOLS.get(case.rule.protocol, 17)
    if protocol == 6:
        yield from tcp_packets(case, pair)
        return
    for side, data in case.turns:
        if protocol == 1:
            header = bytes(int((case.rule.values(name) or ["0"])[0].strip("<>")) for name in ("itype", "icode")) + bytes(6)
        else:
            header = struct.pack("!4H", pair[side][1], pair[1 - side][1], 8 + len(data), 0)
        yield ip_packet(pair[side], pair[1 - side], protocol, header + data)


def write(path: Path, cases: list[Case]) -> None:
    with path.open("wb") as file:
        file.write(struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, RAW_IP))
        for tick, packet in enumerate(packet for number, case in enumerate(cases) for packet in packets(case, number)):
            file.write(struct.pack("<4I", 1_800_000_000 + tick // 10_000, tick % 10_000 * 100, len(packet), len(packet)) + packet)
