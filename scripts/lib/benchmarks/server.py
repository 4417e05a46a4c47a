"""These benchmarks measure narfs as a server of the daemon protocol."""

from collections.abc import Iterator
from functools import partial

from harness import synthetic
from harness.mount import peak_memory, prefetch
from harness.servers import nix_daemon, socket_path
from harness.testbed import Testbed, expect

from .compiled import rust_program
from .report import MIB, Row, at_least, number, under
from .timing import medians


def measure(testbed: Testbed) -> Iterator[Row]:
    """Compares `narfs serve` on a full cache with nix-daemon."""
    client, cache, socket = (
        rust_program(testbed, "daemon_client"),
        testbed.path("cache"),
        socket_path(testbed),
    )
    daemon = nix_daemon(testbed, testbed.corpus.root)
    prefetch(testbed, cache, testbed.corpus.env, "--store", daemon)
    serve = [testbed.narfs, "serve", "--socket", socket, "--cache-dir", cache, "--store", daemon]
    paths = [testbed.corpus.env, *testbed.corpus.paths.values()]

    def rates(mode: str, repeats: int, rounds: int) -> list[float]:
        answers = set()

        def once(server: object) -> float:
            seconds, count, checksum = testbed.run(client, mode, server, repeats, *paths).split()
            answers.add((count, checksum))
            return int(count) / float(seconds)

        servers = [socket, daemon.removeprefix("unix://")]
        found = medians(rounds, *(partial(once, server) for server in servers))
        expect(f"different answers to '{mode}'", len(answers), 1)
        return found

    with testbed.server(*serve, ready=socket.exists):
        rates("nar-sum", 1, 1)
        for what, mode, repeats, unit, scale, target in [
            ("QueryPathInfo on one connection", "query", 200, "/s", 1, 1),
            ("NarFromPath on one connection", "nar", 1, " MB/s", 1e6, 1),
            ("QueryPathInfo, each on a new connection", "reconnect", 3, "/s", 1, 3),
        ]:
            ours, theirs = rates(mode, repeats, 2 * testbed.rounds)
            shown = (number(rate / scale) + unit for rate in (ours, theirs))
            yield Row(what, ours / theirs, "× as fast", at_least(target), *shown)
    yield big_upload(testbed, 5 << 30)


def big_upload(testbed: Testbed, size: int) -> Row:
    root, path = synthetic.big_file(testbed, size)
    socket, target = socket_path(testbed), f"file://{testbed.folder('uploads')}?compression=zstd"
    serve = [testbed.narfs, "serve", "--socket", socket, "--writable", "--store", target]
    serve += [
        "--cache-dir",
        testbed.path("cache"),
        "--secret-key",
        testbed.corpus.folder / "key.sec",
    ]
    with testbed.server(*serve, ready=socket.exists) as server:
        testbed.run(
            "nix", "copy", "--no-check-sigs", "--from", root, "--to", f"unix://{socket}", path
        )
        peak = peak_memory(server.pid)
    trust = ["--sigs-needed", 1, "--trusted-public-keys", testbed.corpus.key]
    testbed.run("nix", "store", "verify", "--store", target, *trust, path)
    return Row(f"peak memory during a {size >> 30} GiB upload", peak / MIB, "MiB", under(64))
