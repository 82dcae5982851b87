"""The units, under the real systemd as the first process."""

import shlex
from pathlib import Path

from .guest import SHELL, Guest, check, wait_until
from .links import LONG_PING, Side

SITES = """[[site]]
name = "here"
endpoint = "192.0.2.1"
addresses = ["10.1.0.1"]
[[site]]
name = "there"
endpoint = "192.0.2.2"
addresses = ["10.2.0.1"]
[[path]]
sites = ["here", "there"]
"""
# It stands for whatever brings up the network, and notes what is there before it does.
NETWORK = """[Unit]
After=network-pre.target
Before=network-online.target
[Service]
Type=oneshot
ExecStart=/bin/sh -ec '(nft list tables; ip route) > /run/before; ip link set eth0 name wire up; \\
  ip address add 192.0.2.1/24 dev wire; ip route add default via 192.0.2.2'
"""


def start_script(repository: Path, setup: str) -> str:
    """Installs as the package does, and removes the units that this machine has enabled."""
    units = "/etc/systemd/system"
    return f"""set -e
        {setup}
        cd /run; mkdir -p /etc/waybill; rm -rf /etc/waybill/* /var/lib/waybill; sh {repository}/debian/postinst configure
        printf %s {shlex.quote(SITES)} > sites.toml
        for out in there:there here:/etc/waybill there:there; do waybill init sites.toml --site ${{out%:*}} --out ${{out#*:}}; done
        rm -rf {units} /usr/lib/systemd/system/*.target.wants /lib/systemd/system/*.target.wants /etc/fstab
        mkdir -p {units}/multi-user.target.wants; cp {repository}/systemd/*.service {units}
        printf %s {shlex.quote(NETWORK)} > {units}/network.service
        printf %s {shlex.quote(SHELL)} > shell
        printf '[Service]\\nEnvironment=PATH=%s\\nExecStart=/bin/sh /run/shell\\n' "$PATH" > {units}/shell.service
        mkdir {units}/sockets.target.wants; ln -s /lib/systemd/system/systemd-journald.socket {units}/sockets.target.wants
        ln -s /dev/null {units}/modprobe@tun.service
        for unit in network shell waybill; do ln -s ../$unit.service {units}/multi-user.target.wants; done
        chmod 666 /dev/net/tun
        exec /lib/systemd/systemd --unit=multi-user.target"""


def refuses_a_reload_past_its_memory(guest: Guest, pid: str) -> None:
    file = "/etc/waybill/waybill.toml"
    used = int(guest.run("cat /sys/fs/cgroup/system.slice/waybill.service/memory.current"))
    guest.run(f"""systemctl set-property --runtime waybill MemoryMax={used + (28 << 20)}; cp {file} /run/small.toml
        (printf 'a = ['; yes '[1],' | head -n 300000; echo ']'; cat /run/small.toml) > {file}""")
    status, text = guest.attempt("waybill reload --socket /run/waybill/control")
    check(status != 0 and "MemoryMax" in text, f"a reload past MemoryMax: {text}")
    guest.run(f"cat /run/small.toml > {file}; systemctl reload waybill")
    check(guest.run("systemctl show --value -p MainPID waybill") == pid, "it has been started again")
    guest.run("systemctl set-property --runtime waybill MemoryMax=infinity")


def holds_from_boot(guest: Guest) -> str:
    guest.wait_for("systemctl is-active waybill")
    before = guest.run("cat /run/before")
    check("waybill_guard" in before and "unreachable 10.2.0.1" in before, f"before the network came up: {before}")
    guest.run("""ip netns add b; ip link set eth1 netns b name wire up; ip -n b address add 192.0.2.2/24 dev wire
        ip netns exec b waybill run --config /run/there/waybill.toml > /run/b.log 2>&1 &""")
    guest.wait_for("ping -q -c 1 -W 1 -s 3000 10.2.0.1")

    pid = guest.run("systemctl show --value -p MainPID waybill")
    state = guest.run(f"cat /proc/{pid}/status /proc/{pid}/limits")
    check("Seccomp:\t2" in state and "NoNewPrivs:\t1" in state and "Uid:\t0" not in state, state)
    refuses_a_reload_past_its_memory(guest, pid)
    guest.run("systemctl reload waybill; systemctl kill --signal KILL waybill")
    wait_until("it restarts", lambda: guest.run("systemctl show --value -p MainPID waybill") not in (pid, "0"))
    guest.wait_for("ping -q -c 1 -W 1 10.2.0.1")
    guest.run("systemctl stop waybill; ping -q -c 1 -w 60 192.0.2.2")
    status, text = guest.attempt("ip route get 10.2.0.1")
    check(status != 0, f"with the service stopped: {text}")
    return "the guard at boot, sealed traffic, reloads under MemoryMax, a restart and a stop"


def has_zero_copy_in_its_sandbox(guest: Guest) -> str:
    far = Side(guest, "b")
    far.stop()
    far.start("packet")
    guest.run("""systemctl stop waybill; waybill guard down; ip address flush dev wire; rm -rf /etc/waybill/* /var/lib/waybill/*
        cp /run/lab/r1/realm.* /run/lab/r2/transit.vnode /etc/waybill
        sed 's/^interface = .*/interface = "wire"/; s,[.][.]/r2/,,' /run/lab/r1/waybill.toml > /etc/waybill/waybill.toml
        chown waybill /etc/waybill/*; systemctl set-property --runtime waybill MemoryMax=24M
        systemctl start --no-block waybill""")
    guest.wait_for("journalctl -u waybill | grep 'AF_PACKET.*MemoryMax'")
    guest.run("systemctl set-property --runtime waybill MemoryMax=infinity; systemctl restart waybill")
    guest.wait_for(LONG_PING)
    guest.wait_for("journalctl -u waybill | grep 'native XDP, zero-copy'")
    return "AF_XDP, native XDP, zero-copy"
