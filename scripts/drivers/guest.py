"""A machine in QEMU with two network cards on one wire. Its root is this machine's, read-only, under a layer in memory."""

import lzma
import os
import re
import select
import shlex
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

DEVICES = {"virtio_net": "virtio-net-pci,iommu_platform=on,disable-legacy=on", "e1000e": "e1000e", "igb": "igb"}
# Those that a kernel has built in, or has no need of, are left out.
MODULES = (
    "crc32c_generic virtio_pci 9pnet_virtio 9p overlay tun veth bonding bridge 8021q "
    "nf_tables nft_counter nft_objref nft_ct nft_fib_inet nft_reject_inet"
)
PATIENCE_SECONDS = 90
END = re.compile(rb"\n@@ ([0-9]+)\n")

INIT = """#!/busybox sh
for module in /*.ko; do /busybox insmod $module; done
/busybox mkdir /host /layer /new
/busybox mount -t 9p -o trans=virtio,version=9p2000.L,cache=loose,msize=512000,ro host /host
/busybox mount -t tmpfs layer /layer
/busybox mkdir /layer/upper /layer/work
/busybox mount -t overlay -o lowerdir=/host,upperdir=/layer/upper,workdir=/layer/work root /new
for mount in proc:proc sysfs:sys devtmpfs:dev tmpfs:run; do /busybox mount -t ${mount%:*} none /new/${mount#*:}; done
/busybox mkdir /new/dev/shm
exec /busybox switch_root /new /bin/sh -c "$(/busybox cat /start)"
"""
# The second serial port has a shell, and the first the kernel's log.
SHELL = "exec <> /dev/ttyS1 >&0 2>&0; stty raw -echo; echo; echo @@ 0; cat | sh"


class Failure(Exception):
    pass


def modules(kernel: Path, names: list[str]) -> list[bytes]:
    """These modules, each after those that it depends on."""
    files = {path.name.split(".")[0].replace("-", "_"): path for path in kernel.rglob("*.ko*")}
    loaded: dict[str, bytes] = {}

    def add(name: str) -> None:
        if name in files and name not in loaded:
            code = files[name].read_bytes()
            code = lzma.decompress(code) if files[name].suffix == ".xz" else code
            for listed in re.findall(rb"\0depends=([^\0]*)", code):
                for dependency in listed.decode().replace("-", "_").split(","):
                    add(dependency)
            loaded[name] = code

    for name in names:
        add(name)
    return list(loaded.values())


class Guest:
    """`start` is the script that its first process runs, and must start SHELL."""

    def __init__(self, programs: Path, kernel: Path, drivers: list[str], scratch: Path, start: str = SHELL) -> None:
        files = {"init": INIT.encode(), "start": start.encode(), "busybox": next(programs.glob("**/bin/busybox")).read_bytes()}
        files |= {f"{at:03}.ko": code for at, code in enumerate(modules(kernel, MODULES.split() + drivers))}
        for name, contents in files.items():
            (scratch / name).write_bytes(contents)
            (scratch / name).chmod(0o755)
        pack = ["./busybox", "cpio", "-o", "-H", "newc", "-F", "initrd"]
        subprocess.run(pack, input="\n".join(files), text=True, check=True, cwd=scratch, capture_output=True)

        self.console = scratch / "console"
        self.console.touch()
        arguments: list[str | Path] = [programs / "usr/bin/qemu-system-x86_64", "-kernel", next(kernel.rglob("vmlinuz*"))]
        arguments += ["-L", programs / "usr/share/seabios", "-L", programs / "usr/share/qemu"]
        words = """-accel tcg -cpu qemu64,+aes,+pclmulqdq,+ssse3,+sse4.1,+sse4.2,+rdrand -M q35 -m 1024 -nodefaults
            -display none -no-reboot -initrd initrd -serial file:console -serial stdio
            -append 'console=ttyS0 loglevel=5 panic=-1 mitigations=off cryptomgr.notests net.ifnames=0'
            -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"""
        for card in (0, 1):
            words += f""" -netdev hubport,id=n{card},hubid=0 -device pcie-root-port,id=r{card},chassis={card}
                -device {DEVICES[drivers[0]]},bus=r{card},netdev=n{card},romfile="""
        libraries = ":".join(str(programs / it / "x86_64-linux-gnu") for it in ("usr/lib", "lib"))
        self.qemu = subprocess.Popen(
            [*arguments, *shlex.split(words)],
            cwd=scratch,
            env=os.environ | {"LD_LIBRARY_PATH": libraries},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=(scratch / "qemu.log").open("w"),
        )

    def answer(self, what: str) -> tuple[int, str]:
        assert self.qemu.stdout
        text, deadline = b"", time.monotonic() + 2 * PATIENCE_SECONDS
        while not (end := END.search(text)):
            is_ready = select.select([self.qemu.stdout], [], [], max(0, deadline - time.monotonic()))[0]
            more = os.read(self.qemu.stdout.fileno(), 1 << 16) if is_ready else b""
            if not more:
                logs = self.console.with_name("qemu.log").read_text() + self.console.read_text(errors="replace")
                raise Failure(f"no answer to {what}: {text!r}\n{logs[-3000:]}")
            text += more
        return int(end[1]), text[: end.start()].decode(errors="replace").strip()

    def attempt(self, script: str) -> tuple[int, str]:
        """Runs a script, which ends at its first failure. Gives its status and its output."""
        assert self.qemu.stdin
        self.qemu.stdin.write(f'(set -e\n{script}\n) < /dev/null; printf "\\n@@ $?\\n"\n'.encode())
        self.qemu.stdin.flush()
        return self.answer(script)

    def run(self, script: str) -> str:
        status, text = self.attempt(script)
        check(status == 0, f"{script}\nfailed with: {text}")
        return text

    def wait_for(self, script: str) -> None:
        wait_until(script, lambda: self.attempt(script)[0] == 0)

    def close(self) -> None:
        self.qemu.kill()
        self.qemu.wait()


def check(holds: bool, complaint: str) -> None:
    if not holds:
        raise Failure(complaint)


def wait_until(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not holds():
        check(time.monotonic() < deadline, f"this never held: {what}")
        time.sleep(0.1)
