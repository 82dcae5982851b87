#!/usr/bin/env python3
"""Sends ever faster to a reflector whose rule is congestion.rule, and stops when a queue on the way starts to fill."""

import json
import socket
import sys
import time

from gateway import PORT

DATAGRAM = bytes(1250)
SECONDS_AT_EACH_RATE = 0.25
FILLING_PERCENT = 10

own = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
own.connect((sys.argv[1], PORT))
own.settimeout(5)
for mbits in range(2, 101, 2):
    start, gap = time.monotonic(), 8 * len(DATAGRAM) / (mbits * 1e6)
    for number in range(round(SECONDS_AT_EACH_RATE / gap)):
        time.sleep(max(0, start + number * gap - time.monotonic()))
        own.send(DATAGRAM)
    # The question is of the same flow, so it waits in the same queue. A full queue may drop it.
    own.send(b"?")
    try:
        percent = json.loads(own.recv(65535))["attributes"]["congestion"]
    except TimeoutError:
        sys.exit(f"no answer at {mbits} Mbit/s; is reflector.py running there?")
    print(f"at {mbits} Mbit/s the fullest queue is {percent}% full")
    if percent >= FILLING_PERCENT:
        break
