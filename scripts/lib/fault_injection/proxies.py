"""These proxies inject faults between narfs and a real server."""

import contextlib
import http.client
import re
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler
from random import Random

from .tally import Tally

# A stall lasts longer than the `--timeout` that narfs is given.
STALL_SECONDS = 1.3
FAULT_RATE = 0.25
DRIP_SECONDS = 1
NAR_MAGIC = b"nix-archive-1"
STREAM_FAULTS = {"cut": 20, "corruption": 20, "stall": 1}
ANSWER_FAULTS = {"5xx": 10, "429": 5}
RANGE_FAULTS = {"shifted range": 15, "false Content-Range": 15, "ignored range": 15}


class Proxy:
    """A proxy listens on loopback or a Unix socket, with a thread for each connection."""

    def __init__(self, listener: socket.socket, tally: Tally, generator: Random) -> None:
        self.listener = listener
        self.tally = tally
        self.generator = generator
        self.is_faulty = False
        self.down_until = 0.0
        self.connections: set[socket.socket] = set()
        listener.listen(1024)
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                connection = self.listener.accept()[0]
                threading.Thread(
                    target=self.handle_connection, args=[connection], daemon=True
                ).start()

    def handle_connection(self, connection: socket.socket) -> None:
        self.connections.add(connection)
        with connection, contextlib.suppress(OSError, http.client.HTTPException):
            if time.monotonic() > self.down_until:
                self.relay(connection)
        self.connections.discard(connection)

    def relay(self, connection: socket.socket) -> None:
        raise NotImplementedError

    def drop_all(self) -> None:
        """Closes every connection, and refuses new ones for up to 0.1 s."""
        self.down_until = time.monotonic() + self.generator.uniform(0, 0.1)
        for connection in self.connections.copy():
            shut_down(connection)

    def close(self) -> None:
        shut_down(self.listener)
        self.listener.close()
        self.drop_all()

    def draw_fault(self, weights: dict[str, int], rate: float = FAULT_RATE) -> str | None:
        if not self.is_faulty or self.generator.random() > rate:
            return None
        [fault] = self.generator.choices(list(weights), list(weights.values()))
        self.tally.fault(fault)
        return fault

    def send(self, connection: socket.socket, data: bytes, fault: str | None) -> None:
        if fault not in STREAM_FAULTS:
            return connection.sendall(data)
        at = self.generator.randrange(len(data))
        connection.sendall(data[:at])
        if fault == "cut":
            raise ConnectionResetError
        if fault == "stall":
            time.sleep(STALL_SECONDS)
        flip = 1 << self.generator.randrange(8) if fault == "corruption" else 0
        return connection.sendall(bytes([data[at] ^ flip]) + data[at + 1 :])


def shut_down(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


class DaemonProxy(Proxy):
    def __init__(self, path: str, target: str, tally: Tally, generator: Random) -> None:
        self.target = target
        super().__init__(socket.create_server(path, family=socket.AF_UNIX), tally, generator)

    def relay(self, connection: socket.socket) -> None:
        in_nar = threading.Event()

        def forward_requests() -> None:
            with contextlib.suppress(OSError):
                while request := connection.recv(1 << 16):
                    in_nar.clear()
                    daemon.sendall(request)
            shut_down(daemon)

        with socket.socket(socket.AF_UNIX) as daemon:
            daemon.connect(self.target)
            requests = threading.Thread(target=forward_requests, daemon=True)
            requests.start()
            try:
                while data := daemon.recv(1 << 18):
                    if NAR_MAGIC in data:
                        in_nar.set()
                    # Only NARs are corrupted, since another reply could become a valid "absent".
                    faults = STREAM_FAULTS if in_nar.is_set() else {"cut": 40, "stall": 1}
                    self.send(connection, data, self.draw_fault(faults, FAULT_RATE / 3))
            finally:
                shut_down(connection)
                requests.join()


class HttpProxy(Proxy):
    def __init__(self, target: int, tally: Tally, generator: Random) -> None:
        self.target = target
        super().__init__(socket.create_server(("127.0.0.1", 0)), tally, generator)
        self.port: int = self.listener.getsockname()[1]

    def relay(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.target)) as server:
            RequestHandler(connection, self, server).handle()

    def send_body(
        self, connection: socket.socket, path: str, body: bytes, fault: str | None
    ) -> None:
        self.send(connection, body, fault)


class DrippingProxy(HttpProxy):
    """This proxy sends the files whose URL path contains `pattern` at one byte a second.

    The headers, and the first `fast_fraction` of each such file, are sent at full speed.
    """

    def __init__(
        self, target: int, tally: Tally, generator: Random, pattern: str, fast_fraction: float
    ) -> None:
        self.pattern, self.fast_fraction = pattern, fast_fraction
        self.has_dripped = False
        super().__init__(target, tally, generator)

    def send_body(
        self, connection: socket.socket, path: str, body: bytes, fault: str | None
    ) -> None:
        if self.pattern not in path or not body:
            connection.sendall(body)
            return
        self.has_dripped = True
        self.tally.fault("dripping answer")
        start = int(len(body) * self.fast_fraction)
        connection.sendall(body[:start])
        for at in range(start, len(body)):
            connection.sendall(body[at : at + 1])
            time.sleep(DRIP_SECONDS)


class RequestHandler(BaseHTTPRequestHandler):
    """A handler forwards the requests of one connection. The base class only parses them."""

    protocol_version = "HTTP/1.1"

    def __init__(
        self, connection: socket.socket, proxy: HttpProxy, upstream: http.client.HTTPConnection
    ) -> None:
        self.request, self.proxy, self.upstream = connection, proxy, upstream
        self.setup()

    def handle(self) -> None:
        try:
            super().handle()
        finally:
            self.finish()

    def log_message(self, format: str, *args: object) -> None:
        pass

    def forward(self) -> None:
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.upstream.request(self.command, self.path, sent or None, dict(self.headers))
        response = self.upstream.getresponse()
        status, body = response.status, response.read()
        headers = {name.lower(): value for name, value in response.getheaders()}
        headers.pop("transfer-encoding", None)

        has_data = status in (200, 206) and body and self.command == "GET"
        faults = ANSWER_FAULTS | (STREAM_FAULTS if has_data else {})
        fault = self.proxy.draw_fault(faults | (RANGE_FAULTS if has_data and status == 206 else {}))
        if fault in ANSWER_FAULTS:
            status = 429 if fault == "429" else self.proxy.generator.choice([500, 502, 503])
            headers, body = {}, b""
        elif fault == "shifted range":
            body = body[1:] + body[:1]
        elif fault == "false Content-Range":
            first, last, total = map(int, re.findall(r"\d+", headers["content-range"]))
            headers["content-range"] = f"bytes {first + 1}-{last + 1}/{total + 1}"
        elif fault == "ignored range":
            # This request is unsigned, since the client's signature covers the range.
            self.upstream.request("GET", self.path)
            whole = self.upstream.getresponse()
            status, body = whole.status, whole.read()
            status = 200 if status == 200 else 503
            del headers["content-range"]
        if self.command != "HEAD":
            headers["content-length"] = str(len(body))

        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.proxy.send_body(self.connection, self.path, body, fault)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward
