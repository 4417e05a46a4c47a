"""A link leads to nginx in another network namespace, over real TCP, TLS 1.3 and HTTP/2."""

import itertools
import os
import re
import time
from ipaddress import IPv4Address
from pathlib import Path

from harness.certificates import authority, server_certificate
from harness.namespaces import is_in_private_network
from harness.network import nginx_command
from harness.testbed import Failure, Testbed, expect, wait_for

from .compiled import c_program

FIRST_ADDRESS = IPv4Address("10.0.0.1")
NUMBERS = itertools.count()
TCP_SETTINGS = (
    # These are Linux's defaults. A new namespace would inherit the machine's tuning instead.
    "net.ipv4.tcp_rmem=4096 131072 33554432",
    "net.ipv4.tcp_wmem=4096 16384 4194304",
    # A connection must not profit from what an earlier one learnt about the link.
    "net.ipv4.tcp_no_metrics_save=1",
)
SERVER = """
listen {address}:443 ssl http2;
ssl_protocols TLSv1.3;
ssl_certificate "{certificate}";
ssl_certificate_key "{key}";
root "{root}";
access_log "{log}";
location = /ping {{ return 204; }}
"""
PINGS = 5
SLACK_SECONDS = 0.005


class Link:
    """A link serves the folder `root` at `url` until the testbed closes."""

    def __init__(self, testbed: Testbed, root: Path, mbit: int, rtt_ms: int = 20) -> None:
        if not is_in_private_network():
            raise Failure("a link adds a network device, so call enter_private_network() first")
        number = next(NUMBERS)
        near, far = (str(FIRST_ADDRESS + 2 * number + end) for end in (0, 1))
        rate = f"{mbit // 1000} Gbit/s" if mbit % 1000 == 0 else f"{mbit} Mbit/s"
        self.testbed = testbed
        self.name = f"{rate}, {rtt_ms} ms"
        self.url = f"https://{far}"
        self.device = f"wire{number}"
        self.round_trip = rtt_ms / 1000
        self.last_count = 0

        far_side = self.start_wire(mbit, rtt_ms)
        self.set_up_end([], near, far)
        self.set_up_end(far_side, far, near)
        certificate, key = server_certificate(testbed, far)
        work = testbed.folder("nginx")
        self.log = work / "log"
        files = {"certificate": certificate, "key": key, "root": root, "log": self.log}
        server = SERVER.format(address=far, **files)
        testbed.keep_running(*far_side, *nginx_command(work, server), ready=(work / "pid").exists)
        self.check()

    def carried(self) -> int:
        """Returns the bytes of all packets that have reached the near side.

        It waits for the link to fall silent, so that no job gets the last packets of another.
        """
        while (count := received_bytes(os.getpid())[self.device]) != self.last_count:
            self.last_count = count
            time.sleep(self.round_trip + 4 * SLACK_SECONDS)
        return count

    def requests(self) -> int:
        return self.log.read_bytes().count(b"\n")

    def curl(self, path: str, report: str) -> str:
        """Downloads `path` to nowhere, and returns `report` with curl's variables filled in."""
        return self.testbed.run(
            "curl", "--disable", "--silent", "--show-error", "--fail", "--output", os.devnull,
            "--cacert", authority(self.testbed), "--write-out", report, f"{self.url}/{path}",
        )  # fmt: skip

    def start_wire(self, mbit: int, rtt_ms: int) -> list[str]:
        """Returns the words that run a command on the far side."""

        def has_device(pid: int) -> bool:
            return self.device in received_bytes(pid)

        command = [c_program(self.testbed, "wire"), self.device, rtt_ms, mbit]
        running = self.testbed.server(*command, ready=lambda: has_device(os.getpid()))
        pid = self.testbed.enter_context(running).pid
        far_network = Path(f"/proc/{pid}/ns/net")
        wait_for("the far namespace", lambda: not far_network.samefile("/proc/self/ns/net"))
        wait_for("the far device", lambda: has_device(pid))
        return ["nsenter", f"--net={far_network}"]

    def set_up_end(self, side: list[str], address: str, peer: str) -> None:
        self.testbed.run(*side, "sysctl", "--write", *TCP_SETTINGS)
        self.testbed.run(*side, "ip", "address", "add", address, "peer", peer, "dev", self.device)
        # The long queue keeps packets from being lost while the wire waits for a processor.
        self.testbed.run(*side, "ip", "link", "set", self.device, "txqueuelen", 10_000, "up")

    def check(self) -> None:
        # A busy machine can delay one handshake, so any of several may fit.
        for _ in range(PINGS):
            version, seconds = self.curl("ping", "%{http_version} %{time_connect}").split()
            expect(f"the HTTP version at {self.url}", version, "2")
            if 0 <= float(seconds) - self.round_trip <= SLACK_SECONDS:
                return
        raise Failure(f"a round trip took {seconds} s on the link of {self.name}")


def received_bytes(pid: int) -> dict[str, int]:
    """Returns the counter of each device in the network namespace of a process."""
    counters = re.findall(r"^ *(\w+): *(\d+)", Path(f"/proc/{pid}/net/dev").read_text(), re.M)
    return {device: int(count) for device, count in counters}
