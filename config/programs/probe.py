#!/usr/bin/env python3
"""Finds the slowest link to a reflector whose rule is probing.rule. A second argument is our own link's Mbit/s."""

import sys

from gateway import Gateway, reflect

gateway, own_mbits = Gateway(), int(sys.argv[2]) if len(sys.argv) > 2 else 0
handle = gateway.ask("open", to=sys.argv[1], attributes={"mbits": own_mbits})["handle"]
found = reflect(handle)["attributes"]
gateway.ask("close", handle=handle)
print(f"the slowest link has {found['mbits']} Mbit/s, and is", "our own" if found["mbits"] == own_mbits else f"at {found['bottleneck']}")
print("the way", "crosses" if found["crossed"] else "does not cross", "the watched AS")
