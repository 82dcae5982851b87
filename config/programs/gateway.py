"""A client of the gateway's socket for programs, for the examples beside it. It needs no privileges."""

import json
import socket
from typing import Any

PORT = 7000


class Gateway:
    """Handles that it opens stay open until they are closed, or have been idle for three hours."""

    def __init__(self) -> None:
        connection = socket.socket(socket.AF_UNIX)
        connection.connect("\0waybill-programs")
        self.lines = connection.makefile("rw")

    def ask(self, op: str, **fields: Any) -> dict[str, Any]:
        print(json.dumps({"op": op, **fields}), file=self.lines, flush=True)
        answer = self.read()
        if "error" in answer:
            raise LookupError(answer["error"])
        return answer

    def read(self) -> dict[str, Any]:
        """The next answer, or after `watch` the next event."""
        return json.loads(self.lines.readline())


def reflect(address: str) -> dict[str, Any]:
    """How a datagram to this address arrives, as reflector.py there says."""
    with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM) as own:
        own.settimeout(1)
        for _ in range(20):
            own.sendto(b"?", (address, PORT))
            try:
                return json.loads(own.recv(65535))
            except TimeoutError:
                continue
    raise TimeoutError(f"{address} does not answer; run reflector.py there")
