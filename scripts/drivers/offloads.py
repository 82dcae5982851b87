"""Guests whose veths leave tunnel segmentation, and SCTP's segmentation and checksum, to Waybill."""

from .guest import Guest, check

MODULES = ["sctp", "vxlan", "geneve", "ip_gre", "ipip"]
LAB = """nodes = ["h1", "h2"]
link = [{ between = ["h1", "h2"] }]
guest = [{ name = "one", host = "h1", group = "A" }, { name = "two", host = "h2", group = "A" }]
[groups.policies]
A = "a.policy"
"""
TUNNELS = {
    "VXLAN": "vxlan id 1 dstport 4789 udpcsum",
    "Geneve": "geneve id 1",
    "GRE": "gre csum",
    "IP in IP": "ipip",
}
# One process has both ends. It prints what the receiver had and what the sender's kernel had to send again.
TRANSFER = """
import ctypes, os, socket, sys, threading
def enter(name):
    assert ctypes.CDLL(None).setns(os.open("/run/netns/" + name, os.O_RDONLY), 0) == 0
def counter(name):
    lines = [line.split() for line in open("/proc/thread-self/net/snmp") if line.startswith("Tcp:")]
    return int(lines[1][lines[0].index(name)])
protocol, address, data = int(sys.argv[1]), sys.argv[2], os.urandom(2_000_000)
enter("two")
server = socket.socket(socket.AF_INET, socket.SOCK_STREAM, protocol)
server.bind((address, 0))
server.listen()
enter("one")
before, client = counter("RetransSegs"), socket.socket(socket.AF_INET, socket.SOCK_STREAM, protocol)
client.settimeout(100)
client.connect(server.getsockname())
send = lambda: [client.sendall(data[at : at + 50_000]) for at in range(0, len(data), 50_000)]
threading.Thread(target=send, daemon=True).start()
assert server.accept()[0].makefile("rb").read(len(data)) == data
print(counter("RetransSegs") - before)
"""


def arrive_whole(guest: Guest) -> str:
    script = ["set -e", "waybill lab exec one -- ping -q -c 1 -w 100 10.80.2.1 > /dev/null"]
    for number, kind in enumerate(TUNNELS.values()):
        for name, host in (("one", 1), ("two", 2)):
            script += [
                f"ip -n {name} link add t{number} mtu 1200 up type {kind} remote 10.80.{3 - host}.1",
                f"ip -n {name} address add 172.16.{number}.{host}/24 dev t{number}",
            ]
        script.append(f"timeout 100 python3 transfer.py 6 172.16.{number}.2")
    script += ["timeout 100 python3 transfer.py 132 10.80.2.1 > /dev/null"]
    script += ["waybill lab exec h1 -- waybill status --json > status"]
    files = {"lab.toml": LAB, "a.policy": "if source_group == A then allow", "transfer.py": TRANSFER}
    for name, text in (files | {"inside": "\n".join(script)}).items():
        guest.run(f"cat > /run/{name} <<'END'\n{text}\nEND")
    again = guest.run("cd /run; waybill lab run lab.toml -- sh inside 2> lab.log || { cat lab.log; false; }").split()
    # Each transfer is some 1,750 segments. With its GSO packets lost, most of those would be sent again.
    check(all(int(count) < 400 for count in again), f"segments sent again: {again}")
    missed = guest.run("""python3 -c 'import json; print(json.load(open("/run/status"))["ports"][-1]["missed"])'""")
    check(missed == "0", f"{missed} of the guest's packets could not be read")
    return ", ".join([*TUNNELS, "SCTP"])
