"""Two routers on the two cards. The one in namespace `a` is under test, and the one in `b` is always on AF_PACKET."""

import json
import re
from typing import Any

from .guest import Guest, check, wait_until

# How each kind of link is made on the card. The router's port is on `wire`.
LAYOUTS = {
    "bare": "link set card name wire",
    "shared": "link set card name wire",
    "bond": "link add wire type bond mode active-backup miimon 100\nlink set card master wire",
    "vlan": "link add link card name wire type vlan id 5",
    "bridge": "link add wire type bridge\nlink set card master wire",
}
BACKENDS = ["auto", "packet", "xdp"]
# Its frames are the longest that the link carries.
LONG_PING = "ping -q -c 1 -W 1 -s 3000 10.77.0.2"
# More frames than any ring holds.
OVERFLOW = 4000
HOST_PING = "ip netns exec b ping -q -c 1 -W 1 -M do -s 1472 192.0.2.1"


def set_up(guest: Guest) -> None:
    guest.run("""for side in a:0 b:1; do
        ip netns add ${side%:*}; ip link set eth${side#*:} netns ${side%:*} name card; ip -n ${side%:*} link set lo up
    done""")


class Side:
    def __init__(self, guest: Guest, name: str) -> None:
        self.guest, self.name, self.prefix = guest, name, f"ip netns exec {name}"
        self.directory = f"/run/lab/{'r1' if name == 'a' else 'r2'}"
        self.layout = ""

    def ip(self, commands: str) -> None:
        self.guest.run(f"ip -n {self.name} -batch - <<END\n{commands}\nEND")

    def lay_out(self, layout: str) -> None:
        if self.layout in ("bare", "shared"):
            self.ip("address flush dev wire\nlink set wire down\nlink set wire name card")
        elif self.layout:
            self.ip("link del wire\nlink set card down")
        self.layout = layout
        card_up = "" if layout in ("bare", "shared") else "link set card up"
        self.ip(f"{LAYOUTS[layout]}\n{card_up}\nlink set wire up")
        if layout != "bare":
            self.ip(f"address add 192.0.2.{1 + (self.name == 'b')}/24 dev wire")

    def launch(self, backend: str) -> str:
        """The command that runs its router."""
        edits = f"""s/^interface = .*/interface = "wire"/; s/^backend = .*/backend = "{backend}"/"""
        self.guest.run(f"sed -i '{edits}' {self.directory}/waybill.toml")
        return f"{self.prefix} waybill run --config {self.directory}/waybill.toml"

    def start(self, backend: str) -> None:
        self.guest.run(f"{self.launch(backend)} > /run/{self.name}.log 2>&1 & echo $! > /run/{self.name}.pid")
        wait_until("it starts", lambda: bool(re.search("INFO ready|^waybill:", self.log(), re.MULTILINE)))
        check("INFO ready" in self.log(), "it did not start")

    def signal(self, name: str) -> None:
        self.guest.run(f"kill -{name} $(cat /run/{self.name}.pid)")

    def stop(self) -> None:
        self.guest.attempt(f"kill -KILL $(ip netns pids {self.name})")
        self.guest.wait_for(f"! ip -n {self.name} link | grep -e waybill0 -e xdp")

    def log(self) -> str:
        return self.guest.attempt(f"cat /run/{self.name}.log")[1]

    def status(self) -> Any:
        return json.loads(self.guest.run(f"{self.prefix} waybill status --json"))

    def mode(self) -> str:
        """How the port was last opened, such as `AF_XDP (native XDP, zero-copy`."""
        return str(re.findall(r"on wire: (AF_PACKET|AF_XDP \([^,]*, [^,]*)", self.log())[-1])

    def reach(self) -> None:
        self.guest.wait_for(f"{self.prefix} {LONG_PING}")

    def carrier_changes(self) -> str:
        return self.guest.run(f"{self.prefix} cat /sys/class/net/wire/carrier_changes")


class Links:
    def __init__(self, guest: Guest, driver: str, kernel: str) -> None:
        self.guest, self.a, self.b = guest, Side(guest, "a"), Side(guest, "b")
        self.has_xdp = driver != "e1000e"
        self.has_zero_copy = driver != "e1000e" and kernel == "newest"
        set_up(guest)

    def prepare(self, layout: str) -> None:
        self.a.stop()
        wanted = "vlan" if layout == "vlan" else "shared"
        if self.b.layout != wanted:
            self.b.stop()
            self.b.lay_out(wanted)
            self.b.start("packet")
        self.a.lay_out(layout)

    def forwards(self, layout: str, backend: str) -> str:
        """Long frames cross, also after a flap and `kill -9`, and the host's own do whatever the daemon is doing."""
        guest, a, is_shared = self.guest, self.a, layout != "bare"
        self.prepare(layout)
        if (layout, backend) == ("bond", "xdp"):
            status, text = guest.attempt(a.launch(backend))
            check(status == 1 and "its frames arrive on other interfaces" in text, text)
            return "refused"
        if is_shared:
            guest.wait_for(HOST_PING)
        changes = a.carrier_changes()
        a.start(backend)
        a.reach()
        mode = a.mode()
        if backend == "auto":
            check(mode.startswith("AF_XDP") == (self.has_xdp and not is_shared), mode)
        is_for_zero_copy = backend == "xdp-zero-copy" or (not is_shared and backend != "packet")
        check(mode.endswith("zero-copy") == (self.has_zero_copy and is_for_zero_copy), mode)
        if is_shared:
            a.signal("STOP")
            self.inject("wire", OVERFLOW if mode.startswith("AF_XDP (native") else 1)
            guest.wait_for(HOST_PING)
            a.signal("KILL")
            guest.wait_for(HOST_PING)
            check(backend.startswith("xdp") or a.carrier_changes() == changes, "the host's link dropped")
        else:
            a.signal("KILL")
        a.start(backend)
        a.reach()
        card = "wire" if layout in ("bare", "shared") else "card"
        a.ip(f"link set {card} down\nlink set {card} up")
        a.reach()
        return mode.replace(" (", ", ")

    def yields_to_the_host(self) -> str:
        """A card that the host begins to use is given back."""
        self.prepare("bare")
        self.a.start("auto")
        before = self.a.mode()
        self.a.ip("address add 192.0.2.1/24 dev wire")
        wait_until("it is on AF_PACKET", lambda: self.a.mode() == "AF_PACKET")
        self.a.reach()
        self.guest.wait_for(HOST_PING)
        return "from " + before.replace(" (", ", ")

    def outlasts_a_refused_mode(self) -> str:
        self.prepare("bare")
        self.a.start("packet")
        self.a.launch("xdp-zero-copy")
        text = self.guest.run(f"{self.a.prefix} waybill reload")
        check(("it stays on" in text) != self.has_zero_copy, text)
        self.a.reach()
        return self.a.mode().replace(" (", ", ")

    def inject(self, interface: str, count: int) -> None:
        """Sends frames of ICING's EtherType from the far side."""
        self.guest.run(f"""{self.b.prefix} python3 -c '
import socket, time
port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
port.bind(("{interface}", 0))
for _ in range({count}):
    port.send(bytes.fromhex("ffffffffffff02000000000188b5") + bytes(100))
    time.sleep(0.0001)'""")

    def counters(self) -> list[int]:
        port = self.a.status()["ports"][1]
        return [port[name] for name in ("received", "missed", "card_dropped")]

    def ignores_other_vlans(self, backend: str) -> str:
        self.prepare("vlan")
        self.a.lay_out("bare")
        # Otherwise the card's own filter would keep them out.
        self.a.ip("link set wire promisc on")
        self.a.start(backend)
        self.guest.wait_for(f"{self.b.prefix} ping -q -6 -c 1 -W 1 -L ff02::1%card")
        self.inject("wire", 50)
        self.inject("card", 1)
        wait_until("the untagged frame has come", lambda: self.counters()[0] > 0)
        received = self.counters()[0]
        self.a.ip("link set wire promisc off")
        check(received == 1, f"it took {received - 1} frames of another VLAN")
        return self.a.mode().replace(" (", ", ")

    def counts_losses(self, backend: str) -> str:
        """Every frame that comes while the daemon is stalled is received or counted."""
        self.prepare("bare")
        self.a.start(backend)
        self.a.reach()
        self.a.signal("STOP")
        self.inject("wire", OVERFLOW)
        self.a.signal("CONT")
        wait_until("all are counted", lambda: sum(self.counters()[:2]) >= OVERFLOW)
        self.a.reach()
        return "{} received, {} missed, {} dropped by the card".format(*self.counters())
