"""Each check in this module builds on the cluster that the ones before it have left."""

import json
import re
import shutil
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

from harness.network import listening, nginx_command
from harness.testbed import SCRIPTS, Failure, expect

from .images import JOB, NARFS
from .isolation import ADDRESS, NODE
from .node import Node, Pod, wait

REPO = SCRIPTS.parent
UPSTREAM_PORT = 8000
CROWD = 50
# It imports each module that it is sent, and says so.
IMPORTER = """
import pathlib, time
done = set()
while True:
    for name in {it.name for it in pathlib.Path("/dev/shm").iterdir()} - done:
        print("imported", __import__(name).__name__, flush=True)
        done.add(name)
    time.sleep(0.1)
"""


class Checks:
    def __init__(self, node: Node) -> None:
        self.node, self.corpus = node, node.testbed.corpus
        work = node.testbed.folder("nginx")
        self.log, self.upstream = work / "log", f"http://{ADDRESS}:{UPSTREAM_PORT}"
        root = self.corpus.folder / "cache-zstd"
        server = f'listen {UPSTREAM_PORT}; root "{root}"; access_log "{self.log}";'
        node.testbed.keep_running(
            *nginx_command(work, server), ready=lambda: listening(UPSTREAM_PORT)
        )
        self.manifests = Path(shutil.copytree(REPO / "packaging/kubernetes", work / "manifests"))
        node.kubectl("taint", "node", NODE, "pool=ci:NoSchedule")
        for level in ("baseline", "restricted"):
            node.kubectl("create", "namespace", level)
            node.kubectl("label", "namespace", level, f"pod-security.kubernetes.io/enforce={level}")
            wait("an account", partial(node.succeeds, "get", "serviceaccount/default", "-n", level))

    def all(self) -> list[tuple[str, Callable[[], None]]]:
        return [
            ("a pod unpacks into an emptyDir, with nothing installed", self.unpacking),
            ("a job waits for narfs on a tainted node, and runs the store's jq", self.early_job),
            ("the example pod runs at the levels baseline and restricted", self.levels),
            ("a pod can neither write, set anything nor see its neighbours", self.confinement),
            (f"{CROWD} pods at once share one download of each path", self.crowd),
            ("a running Python outlasts a rolling upgrade", self.upgrade),
            ("it outlasts the deletion of narfs's pod", self.deletion),
            ("it outlasts a restart of the kubelet, and new pods start", self.kubelet_restart),
            ("after narfs is killed outright, new pods and containers work", self.kill),
            ("the nodes fetch through the optional server", self.server),
            ("no mount is left of the pods", self.no_leak),
        ]

    def install(self, folder: str = "driver", tag: int = 1, **stores: str) -> None:
        """Edits the files that the manual says to edit, and applies them."""
        for file in self.manifests.glob("*/kustomization.yaml"):
            image = f'newName: {NARFS}, newTag: "{tag}" }}'
            file.write_text(re.sub(r"newName: .*", image, file.read_text()))
        for name, url in ({"config": self.upstream} | stores).items():
            [file] = self.manifests.glob(f"*/{name}.toml")
            shipped = (REPO / "packaging/kubernetes" / file.parent.name / file.name).read_text()
            # Guesses would fetch what a check wants to see fetched later.
            file.write_text(
                f'prefetch = "off"\ntrusted-public-keys = ["{self.corpus.key}"]\n'
                + re.sub(r"(?ms)^\[stores.root\].*", "", shipped)
                + f'[stores.root]\ntype = "http"\nurl = "{url}"\n'
            )
        self.node.kubectl("apply", "-k", self.manifests / folder)

    def await_rollout(self) -> None:
        self.node.kubectl("rollout", "status", "-n", "narfs", "daemonset/narfs", "--timeout=180s")
        wait("the old narfs to go", lambda: len(self.narfs_pods()) == 1)

    def narfs_pods(self) -> list[Pod]:
        return self.node.pods("narfs", "--selector=app=narfs")

    def example(self, file: str = "pod.yaml", **container: object) -> Pod:
        text = (REPO / "examples/kubernetes" / file).read_text().replace("IMAGE", JOB)
        filled = self.node.write(file, text.replace("/nix/store/HASH-jq", self.corpus.paths["jq"]))
        pod: Pod = json.loads(
            self.node.kubectl("create", "--dry-run=client", "-ojson", "-f", filled)
        )
        del pod["metadata"]["namespace"]
        pod["spec"]["tolerations"] = [{"key": "pool", "operator": "Exists"}]
        pod["spec"]["terminationGracePeriodSeconds"] = 0
        pod["spec"]["containers"][0] |= container
        return pod

    def start(self, pod: Pod, *names: str, namespace: str = "restricted") -> None:
        items = [pod | {"metadata": {"name": name}} for name in names]
        file = self.node.write(
            "pods", json.dumps({"apiVersion": "v1", "kind": "List", "items": items})
        )
        self.node.kubectl("create", "-n", namespace, "-f", file)

    def phases(self, namespace: str = "restricted") -> dict[str, str]:
        return {it["metadata"]["name"]: it["status"]["phase"] for it in self.node.pods(namespace)}

    def logs(self, name: str, namespace: str = "restricted") -> str:
        return self.node.kubectl("logs", "-n", namespace, name)

    def output(self, name: str, namespace: str = "restricted") -> str:
        wait(f"{name} to end", lambda: self.phases(namespace)[name] in ("Succeeded", "Failed"))
        return self.logs(name, namespace)

    def expect_job(self, name: str, namespace: str = "restricted") -> None:
        self.start(self.example(), name, namespace=namespace)
        expect(name, self.output(name, namespace), "42")

    def await_event(self, name: str, text: str) -> None:
        words = [
            "get",
            "events",
            "-n",
            "restricted",
            f"--field-selector=involvedObject.name={name}",
        ]
        wait(f"the event {text!r}", lambda: text in self.node.kubectl(*words))

    def in_pod(self, name: str, *command: str) -> str:
        return self.node.kubectl("exec", "-n", "restricted", name, "--", *command)

    def downloads(self) -> Counter[str]:
        return Counter(re.findall(r"GET /(nar/\S+)", self.log.read_text()))

    def nar_of(self, package: str) -> str:
        name = f"{Path(self.corpus.paths[package]).name[:32]}.narinfo"
        return str(
            re.findall(r"URL: (.*)", (self.corpus.folder / "cache-zstd" / name).read_text())[0]
        )

    def expect_import(self, module: str, library: str) -> None:
        expect(f"downloads of {library} so far", self.downloads()[self.nar_of(library)], 0)
        self.in_pod("python", "busybox", "touch", f"/dev/shm/{module}")
        wait(
            "the import",
            lambda: module in self.logs("python") or self.phases()["python"] != "Running",
        )
        expect("Python's last line", self.logs("python").splitlines()[-1:], [f"imported {module}"])
        expect(f"downloads of {library}", self.downloads()[self.nar_of(library)], 1)

    def unpacking(self) -> None:
        settings = {"NARFS_STORE": self.upstream, "NARFS_TRUSTED_PUBLIC_KEYS": self.corpus.key}
        variables = [{"name": name, "value": value} for name, value in settings.items()]
        self.start(self.example("unpack-pod.yaml", env=variables), "unpacking")
        expect("its last line", self.output("unpacking").splitlines()[-1:], ["42"])

    def early_job(self) -> None:
        search_path = [{"name": "PATH", "value": f"{self.corpus.paths['jq']}/bin:/bin"}]
        self.start(self.example(command=["jq", "-n", "6 * 7"], env=search_path), "early")
        self.await_event("early", "FailedMount")
        expect("its phase", self.phases()["early"], "Pending")
        self.install()
        expect("its output", self.output("early"), "42")

    def levels(self) -> None:
        self.expect_job("example", "baseline")
        self.expect_job("example", "restricted")

    def confinement(self) -> None:
        script = (
            "busybox touch /nix/store/new 2>&1; busybox ls /nix/store; "
            f"busybox ls {self.corpus.paths['sed']}/bin >/dev/null; narfs status /nix/store"
        )
        self.start(self.example(command=["busybox", "sh", "-c", script]), "curious")
        output = self.output("curious")
        if "Read-only" not in output or "fetched:" not in output or re.search("jq|sed-", output):
            raise Failure(f"the pod has printed:\n{output}")
        pod = self.example()
        pod["spec"]["volumes"][0]["csi"]["volumeAttributes"] = {"store": "http://elsewhere.test"}
        self.start(pod, "meddling")
        self.await_event("meddling", "takes no volumeAttributes")
        self.node.kubectl("delete", "pod", "-n", "restricted", "meddling")

    def crowd(self) -> None:
        before, names = self.downloads(), [f"crowd-{number}" for number in range(CROWD)]
        command = [f"{self.corpus.paths['perl']}/bin/perl", "-e", "exit 0"]
        self.start(self.example(command=command), *names)
        wait("the crowd", lambda: not {"Pending", "Running"} & set(self.phases().values()))
        expect("their ends", set(map(self.phases().get, names)), {"Succeeded"})
        downloads = self.downloads() - before
        expect("downloads of perl", downloads[self.nar_of("perl")], 1)
        expect("downloads of each path", set(downloads.values()), {1})

    def upgrade(self) -> None:
        python = f"{self.corpus.paths['python3']}/bin/python3.11"
        self.start(self.example(command=[python, "-c", IMPORTER]), "python")
        wait("Python", lambda: self.phases()["python"] != "Pending")
        self.expect_import("_bz2", "libbz2-1.0")
        self.install(tag=2)
        self.await_rollout()
        [status] = self.narfs_pods()[0]["status"]["containerStatuses"]
        expect("restarts of the new narfs", status["restartCount"], 0)
        expect("its image", self.narfs_pods()[0]["spec"]["containers"][0]["image"], f"{NARFS}:2")
        self.expect_import("sqlite3", "libsqlite3-0")
        self.expect_job("after-upgrade")

    def deletion(self) -> None:
        self.node.kubectl("delete", "pod", "-n", "narfs", "--selector=app=narfs")
        self.await_rollout()
        self.expect_import("_ctypes", "libffi8")

    def kubelet_restart(self) -> None:
        self.node.restart_kubelet()
        self.expect_job("after-kubelet")
        self.expect_import("_lzma", "liblzma5")

    def kill(self) -> None:
        # Its first container runs until the store fails, and its next one needs the store again.
        jq = f"{self.corpus.paths['jq']}/bin/jq"
        probe = f"busybox stat -f /nix/store >/dev/null || exit 1; {jq} -n 6*7"
        pod = self.example(
            command=["busybox", "sh", "-c", f"while :; do {probe}; busybox sleep 1; done"]
        )
        pod["spec"]["restartPolicy"] = "Always"
        self.start(pod, "restarting")
        wait("the pod", lambda: self.phases()["restarting"] == "Running")
        [status] = self.narfs_pods()[0]["status"]["containerStatuses"]
        self.node.ctr("tasks", "kill", "--signal=KILL", status["containerID"].split("/")[-1])

        def is_running_again(namespace: str, selector: str) -> bool:
            [status] = self.node.pods(namespace, selector)[0]["status"]["containerStatuses"]
            return bool(status["restartCount"] and status["ready"])

        wait("a new narfs", lambda: is_running_again("narfs", "--selector=app=narfs"))
        self.expect_job("after-kill")
        ours = "--field-selector=metadata.name=restarting"
        wait(
            "its next container",
            lambda: is_running_again("restricted", ours) and "42" in self.logs("restarting"),
        )

    def server(self) -> None:
        # The server is no node's pod, and so has no tolerations.
        self.node.kubectl("taint", "node", NODE, "pool-")
        self.install("with-server", 2, server=self.upstream, nodes=self.upstream)
        self.node.kubectl(
            "rollout", "status", "-n", "narfs", "deployment/narfs-server", "--timeout=180s"
        )
        # This cluster has no DNS and no proxy for services, so the nodes get its endpoint.
        words = ["-n", "narfs", "-l", "kubernetes.io/service-name=narfs-server"]
        template = "-ojsonpath={.items[0].endpoints[0].addresses[0]}"
        address = self.node.kubectl("get", "endpointslices", *words, template)
        self.install("with-server", 2, server=self.upstream, nodes=f"http://{address}:8080")
        self.await_rollout()
        self.start(
            self.example(command=[f"{self.corpus.paths['make']}/bin/make", "--version"]), "served"
        )
        expect("make's first words", self.output("served")[:8], "GNU Make")
        clients = re.findall(
            rf"(?m)^(\S+) .*{re.escape(self.nar_of('make'))}", self.log.read_text()
        )
        expect("who has downloaded make", clients, [address])

    def no_leak(self) -> None:
        self.node.kubectl("delete", "pods", "--all", "-n", "restricted")
        wait("the volumes to go", lambda: self.node.store_mounts() == ["/run/narfs/store"])
