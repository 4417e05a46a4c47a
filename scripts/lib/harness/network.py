"""This module starts binary cache servers and slow links to them, all on loopback."""

import os
import socket
import sys
from pathlib import Path

from .testbed import DEV, SCRIPTS, Testbed

NGINX_CONF = """
daemon off;
{processes};
{user}
pid {work}/pid;
events {{ worker_connections 1024; }}
http {{
  access_log off;
  sendfile on;
  keepalive_requests 100000;
  client_body_temp_path {work}; proxy_temp_path {work}; fastcgi_temp_path {work};
  uwsgi_temp_path {work}; scgi_temp_path {work};
  server {{ {server} }}
}}
"""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def url(port: int) -> str:
    return f"http://127.0.0.1:{port}"


def nginx(testbed: Testbed, root: Path, workers: int = 1) -> int:
    """Serves the folder until the testbed closes, and returns the port."""
    work, port = testbed.folder("nginx"), free_port()
    command = nginx_command(work, f'listen 127.0.0.1:{port}; root "{root}";', workers)
    testbed.keep_running(*command, ready=lambda: listening(port))
    return port


def nginx_command(work: Path, server: str, workers: int = 1) -> list[object]:
    """Returns the command for one `server` block. nginx writes `work`/pid once it listens."""
    # When root runs nginx, it gives its folders to the user `nobody` by default.
    user = "user root;" if os.geteuid() == 0 else ""
    processes = "master_process off" if workers == 1 else f"worker_processes {workers}"
    conf = NGINX_CONF.format(processes=processes, user=user, work=work, server=server)
    (work / "conf").write_text(conf)
    return ["nginx", "-e", "stderr", "-p", work, "-c", work / "conf"]


def s3_server(testbed: Testbed, root: Path) -> int:
    """Serves each folder of `root` as a bucket, to the testbed's commands, and returns the port."""
    port, key, secret = free_port(), "test-key", "test-secret"
    testbed.environment.update(AWS_ACCESS_KEY_ID=key, AWS_SECRET_ACCESS_KEY=secret)
    command = [DEV / "tools/bin/s3s-fs", "--host", "127.0.0.1", "--port", port, root]
    keys = ["--access-key", key, "--secret-key", secret]
    testbed.keep_running(*command, *keys, ready=lambda: listening(port))
    return port


def s3_url(port: int, bucket: str) -> str:
    return f"s3://{bucket}?endpoint=127.0.0.1:{port}&scheme=http"


class SlowLink:
    """A slow link proxies the server at port `target` until the testbed closes."""

    def __init__(self, testbed: Testbed, target: int, mbit: int, rtt_ms: int = 20) -> None:
        port = free_port()
        self.url = url(port)
        self.count = testbed.path("count")
        command = [sys.executable, SCRIPTS / "tools/slow-link", port, target, "--count", self.count]
        shape = ["--mbit", mbit, "--rtt-ms", rtt_ms]
        testbed.keep_running(*command, *shape, ready=lambda: listening(port))

    def carried(self) -> int:
        """Returns the bytes that the server has sent so far, headers included."""
        return int(self.count.read_text())
