#!/usr/bin/env python3
"""Answers each datagram that holds `?` with the path and the attributes that it came with."""

import json
import socket

from gateway import PORT, Gateway

gateway = Gateway()
own = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
own.bind(("::", PORT))
while True:
    data, (address, port, *_) = own.recvfrom(65535)
    if data == b"?":
        try:
            found = gateway.ask("whois", peer=f"[{address}]:{port}", local=f"[::]:{PORT}", protocol="udp")
        except LookupError:
            continue  # It did not come by Waybill.
        own.sendto(json.dumps({"path": found["path"], "attributes": found["attributes"]}).encode(), (address, port))
