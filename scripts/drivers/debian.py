"""Unpacks QEMU, busybox, kernels and Suricata from Debian's packages. Nothing is installed."""

import re
import shutil
import subprocess
from pathlib import Path

# The suite that has each kernel. The last has the newest that Debian builds.
KERNELS = {"5.10": "bullseye", "6.1": "bookworm", "6.12": "bookworm-backports", "newest": "trixie-backports"}
KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"


def output(*command: str | Path, directory: Path | None = None) -> str:
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE, cwd=directory).stdout


class Archive:
    """One suite of the mirror that this machine uses, with package lists of its own."""

    def __init__(self, home: Path, suite: str) -> None:
        self.home, self.suite = home / "lists" / suite, suite
        mirror = output("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian").split()[0]
        (self.home / "lists/partial").mkdir(parents=True, exist_ok=True)
        (self.home / "sources").write_text(f"deb [signed-by={KEYRING}] {mirror} {suite} main\n")
        self.apt("apt-get", "update", "-qq")

    def apt(self, program: str, *arguments: str) -> str:
        options = {
            "Dir::Etc::SourceList": self.home / "sources",
            "Dir::Etc::SourceParts": "-",
            "Dir::State::Lists": self.home / "lists",
            "Dir::Cache": self.home,
            "Acquire::Languages": "none",
            "Acquire::IndexTargets::deb::DEP-11::DefaultEnabled": "false",
            "APT::Sandbox::User": "root",
        }
        flags = [f"-o{name}={value}" for name, value in options.items()]
        return output(program, *flags, *arguments, directory=self.home)

    def dependencies(self, package: str) -> list[str]:
        """Of several alternatives, it gives the first."""
        listing = self.apt("apt-cache", "-oAPT::Cache::ShowOnlyFirstOr=true", "depends", f"{package}/{self.suite}")
        return re.findall(r"Depends: <?([^\s>]+)", listing)

    def unpack(self, packages: list[str], directory: Path) -> None:
        self.apt("apt-get", "download", "-qq", *(f"{package}/{self.suite}" for package in packages))
        unpack_all(self.home, directory)


def unpack_all(downloads: Path, directory: Path) -> None:
    for package in downloads.glob("*.deb"):
        output("dpkg-deb", "--extract", package, directory)
        package.unlink()


def fresh(directory: Path) -> Path:
    """A directory beside this one, to be renamed to it once it is whole."""
    partial = directory.with_name(directory.name + ".partial")
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    return partial


def recent(home: Path) -> Archive:
    """This machine's suite or, on Debian 12, its backports."""
    suite = output("sh", "-c", ". /etc/os-release; echo $VERSION_CODENAME").strip()
    return Archive(home, "bookworm-backports" if suite == "bookworm" else suite)


def unpack_with_libraries(archive: Archive, packages: list[str], others: list[str], directory: Path) -> None:
    """Takes `packages` from the archive. `others`, and the libraries that this machine lacks, come from its own suite."""
    wanted = [name for name in archive.dependencies(packages[0]) if name.startswith("lib") and name not in packages]
    plan = output("apt-get", "install", "--simulate", "--no-install-recommends", "--no-upgrade", *wanted)
    missing = re.findall(r"^Inst (\S+)", plan, re.MULTILINE)
    partial = fresh(directory)
    archive.unpack(packages, partial)
    if others or missing:
        output("apt-get", "-oAPT::Sandbox::User=root", "download", "-qq", *others, *missing, directory=partial)
    unpack_all(partial, partial)
    partial.rename(directory)


def programs(home: Path) -> Path:
    """The root of a tree with QEMU 10 or later, which has igb."""
    directory = home / "programs"
    if not directory.exists():
        qemu = ["qemu-system-x86", "qemu-system-data"]
        unpack_with_libraries(recent(home), qemu, ["busybox-static", "seabios"], directory)
    return directory


def suricata(home: Path) -> Path:
    """The root of a tree with Suricata 7 or later."""
    directory = home / "suricata"
    if not directory.exists():
        unpack_with_libraries(recent(home), ["suricata", "libhtp2"], [], directory)
    return directory


def kernel(home: Path, name: str) -> Path:
    """The root of a tree with a kernel and its modules."""
    directory = home / f"linux-{name}"
    if not directory.exists():
        partial, archive = fresh(directory), Archive(home, KERNELS[name])
        image = next(it for it in archive.dependencies("linux-image-amd64") if it.startswith("linux-image-"))
        # The newest kernels have their files in two packages more.
        parts = [it for it in archive.dependencies(image) if it.startswith(("linux-binary-", "linux-modules-"))]
        archive.unpack(parts or [image], partial)
        partial.rename(directory)
    return directory
