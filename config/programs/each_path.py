#!/usr/bin/env python3
"""Sends a datagram to a reflector by each of the paths to it, and prints the path that it was proved to take."""

import sys

from gateway import Gateway, reflect

gateway, destination = Gateway(), sys.argv[1]
for path in gateway.ask("paths", to=destination)["paths"]:
    if path["works"] and path["delay_ms"] is not None:
        handle = gateway.ask("open", to=destination, path=path["path"])["handle"]
        print(f"{path['delay_ms']:6.1f} ms  MTU {path['mtu']}  came by", " > ".join(reflect(handle)["path"]))
        gateway.ask("close", handle=handle)
