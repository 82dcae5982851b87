#!/usr/bin/env python3
"""Gives a realm's consent to the paths of those who have paid: consent.py SOCKET FILE, where FILE lists their names."""

import json
import socketserver
import sys
from pathlib import Path

socket_path, paid = Path(sys.argv[1]), Path(sys.argv[2])


class Billing(socketserver.StreamRequestHandler):
    def handle(self) -> None:
        question = json.loads(self.rfile.readline())
        # Answers take paths of their own, so either end may be the one who pays.
        ends = {question["path"][0]["name"], question["path"][-1]["name"]}
        is_allowed = not ends.isdisjoint(paid.read_text().split())
        self.wfile.write(json.dumps({"allow": is_allowed, "seconds": 60}).encode() + b"\n")


socket_path.unlink(missing_ok=True)
socketserver.ThreadingUnixStreamServer(str(socket_path), Billing).serve_forever()
