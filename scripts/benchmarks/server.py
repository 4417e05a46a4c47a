"""Serving the daemon protocol."""

from collections.abc import Iterator
from functools import partial

from harness import synthetic
from harness.lab import Lab, expect
from harness.mount import peak_memory, prefetch
from harness.servers import nix_daemon, socket_path

from .compiled import rust_program
from .report import MIB, Row, at_least, number, under
from .timing import medians


def measure(lab: Lab) -> Iterator[Row]:
    """`narfs serve` on a full cache, against nix-daemon"""
    ask, cache, socket = rust_program(lab, "ask"), lab.path("cache"), socket_path(lab)
    daemon = nix_daemon(lab, lab.corpus.root)
    prefetch(lab, cache, lab.corpus.env, "--store", daemon)
    serve = [lab.narfs, "serve", "--socket", socket, "--cache-dir", cache, "--store", daemon]
    paths = [lab.corpus.env, *lab.corpus.paths.values()]

    def rates(mode: str, repeats: int, rounds: int) -> list[float]:
        answers = set()

        def once(server: object) -> float:
            seconds, count, checksum = lab.run(ask, mode, server, repeats, *paths).split()
            answers.add((count, checksum))
            return int(count) / float(seconds)

        servers = [socket, daemon.removeprefix("unix://")]
        found = medians(rounds, *(partial(once, server) for server in servers))
        expect(f"different answers to '{mode}'", len(answers), 1)
        return found

    with lab.server(*serve, ready=socket.exists):
        rates("nar-sum", 1, 1)
        for what, mode, repeats, unit, scale, target in [
            ("QueryPathInfo on one connection", "query", 200, "/s", 1, 1),
            ("NarFromPath on one connection", "nar", 1, " MB/s", 1e6, 1),
            ("QueryPathInfo, each on a new connection", "reconnect", 3, "/s", 1, 3),
        ]:
            ours, theirs = rates(mode, repeats, 2 * lab.rounds)
            shown = (number(rate / scale) + unit for rate in (ours, theirs))
            yield Row(what, ours / theirs, "× as fast", at_least(target), *shown)
    yield big_upload(lab, 5 << 30)


def big_upload(lab: Lab, size: int) -> Row:
    root, path = synthetic.big_file(lab, size)
    socket, target = socket_path(lab), f"file://{lab.folder('uploads')}?compression=zstd"
    serve = [lab.narfs, "serve", "--socket", socket, "--writable", "--store", target]
    serve += ["--cache-dir", lab.path("cache"), "--secret-key", lab.corpus.folder / "key.sec"]
    with lab.server(*serve, ready=socket.exists) as server:
        lab.run("nix", "copy", "--no-check-sigs", "--from", root, "--to", f"unix://{socket}", path)
        peak = peak_memory(server.pid)
    trust = ["--sigs-needed", 1, "--trusted-public-keys", lab.corpus.key]
    lab.run("nix", "store", "verify", "--store", target, *trust, path)
    return Row(f"peak memory during a {size >> 30} GiB upload", peak / MIB, "MiB", under(64))
