"""A lab's links on a kernel that has netem."""

import re

from .guest import Guest, check

MODULES = ["sch_netem"]
SCRIPT = """
ping() { waybill lab exec r1 -- ping -W 2 "$@" 10.77.0.2 || true; }
reach() { until waybill lab exec r1 -- ping -c 1 -W 5 -q 10.77.0.2; do sleep 0.2; done; }
reach
waybill lab link r1 r2 --delay 100ms --jitter 20ms
ping -c 3 -i 0.3 -w 60
waybill lab link r1 r2 --loss 100%
ping -c 1 | grep -q "100% packet loss"
waybill lab link r1 r2
waybill lab link r1 r2 --delay 0 --jitter 0 --loss 0
reach
ip -n r1 link show to-r2
"""


def shapes_a_link(guest: Guest) -> str:
    printed = guest.run(f"waybill lab run line:2 -- sh -ec '{SCRIPT}'")
    trips = [float(time) for time in re.findall(r"time=([0-9.]+)", printed)]
    check(bool(trips) and min(trips) >= 160, f"the round trips are too short:\n{printed}")
    check("(netem)" in printed and "qdisc noqueue" in printed, f"netem has not come and gone:\n{printed}")
    return f"the least round trip is {min(trips):.0f} ms"
