"""This module starts the daemons of Kubernetes, and talks to them."""

import json
import re
import secrets
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from harness.network import listening
from harness.servers import accepts
from harness.testbed import Failure, Testbed

from .images import PAUSE
from .isolation import ADDRESS, BRIDGE, NODE

CONTAINERD = Path("/run/containerd/containerd.sock")
CONTAINERD_CONFIG = f"""
version = 3
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.cri.v1.images".pinned_images]
sandbox = "{PAUSE}"
[plugins."io.containerd.cri.v1.runtime"]
restrict_oom_score_adj = true
[plugins."io.containerd.cri.v1.runtime".cni]
bin_dirs = ["/usr/lib/cni"]
conf_dir = "/run/cni-config"
"""
NETWORK = {
    "cniVersion": "1.0.0",
    "name": "pods",
    "plugins": [
        {
            "type": "bridge",
            "bridge": BRIDGE,
            "ipam": {"type": "host-local", "subnet": f"{ADDRESS.removesuffix('1')}0/24"},
        }
    ],
}
KUBELET_CONFIG = {
    "apiVersion": "kubelet.config.k8s.io/v1beta1",
    "kind": "KubeletConfiguration",
    "authentication": {"anonymous": {"enabled": True}, "webhook": {"enabled": False}},
    "authorization": {"mode": "AlwaysAllow"},
    "containerRuntimeEndpoint": f"unix://{CONTAINERD}",
    "cgroupDriver": "cgroupfs",
    "failCgroupV1": False,
    "failSwapOn": False,
    "protectKernelDefaults": True,
    "oomScoreAdj": 0,
    "maxOpenFiles": 20000,
    "makeIPTablesUtilChains": False,
    "resolvConf": "",
    "volumePluginDir": "/var/lib/volume-plugins",
    "imageGCHighThresholdPercent": 100,
    "evictionHard": {"nodefs.available": "1%", "imagefs.available": "1%"},
    # It makes volumes be published again sooner than the usual minute.
    "syncFrequency": "10s",
}
PATIENCE = 180

Pod = dict[str, Any]


def make_keys(testbed: Testbed, folder: Path) -> None:
    """The machine's openssl does not run with the libraries that the cluster needs."""
    files = ["-out", folder / "cert", "-keyout", folder / "key"]
    name = ["-subj", "/CN=cluster", "-addext", "subjectAltName=IP:127.0.0.1"]
    testbed.run("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *files, *name)


def wait(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        if time.monotonic() > deadline:
            raise Failure(f"waited {PATIENCE} s in vain for {what}")
        time.sleep(0.3)


class Node:
    """A whole cluster, which runs until the testbed closes. `inputs` has its keys and images."""

    def __init__(self, testbed: Testbed, inputs: Path) -> None:
        self.testbed, self.inputs = testbed, inputs
        self.access = self.start_control_plane()
        self.start_containerd()
        testbed.keep_running(
            "kubelet", self.access, f"--node-ip={ADDRESS}",
            f"--config={self.write('kubelet.json', json.dumps(KUBELET_CONFIG))}",
            ready=lambda: True,
        )  # fmt: skip
        self.restart_kubelet = testbed.restarts[-1]
        wait("the node", lambda: self.succeeds("wait", "--for=condition=Ready", f"node/{NODE}"))

    def write(self, name: str, text: str) -> Path:
        (file := self.testbed.path(name)).write_text(text)
        return file

    def start_control_plane(self) -> str:
        """Returns the flag by which a program reaches the API server."""
        cert, key, token = self.inputs / "cert", self.inputs / "key", secrets.token_hex()
        self.testbed.keep_running(
            "etcd", "--data-dir=/var/lib/etcd", "--unsafe-no-fsync", ready=lambda: listening(2379)
        )
        self.testbed.keep_running(
            "kube-apiserver", "--etcd-servers=http://127.0.0.1:2379", "--bind-address=127.0.0.1",
            f"--advertise-address={ADDRESS}", f"--tls-cert-file={cert}",
            f"--tls-private-key-file={key}", "--allow-privileged",
            f"--token-auth-file={self.write('tokens', f'{token},admin,1,system:masters')}",
            f"--service-account-key-file={key}", f"--service-account-signing-key-file={key}",
            "--service-account-issuer=https://cluster.test",
            "--service-cluster-ip-range=10.96.0.0/24", ready=lambda: listening(6443),
        )  # fmt: skip
        cluster = {"server": "https://127.0.0.1:6443", "certificate-authority": str(cert)}
        config = {
            "clusters": [{"name": "it", "cluster": cluster}],
            "users": [{"name": "it", "user": {"token": token}}],
            "contexts": [{"name": "it", "context": {"cluster": "it", "user": "it"}}],
            "current-context": "it",
        }
        self.access = f"--kubeconfig={self.write('kubeconfig', json.dumps(config))}"
        wait("the API server", lambda: self.succeeds("get", "--raw=/readyz"))
        alone = [self.access, "--leader-elect=false", "--secure-port=0"]
        self.testbed.keep_running("kube-scheduler", *alone, ready=lambda: True)
        self.testbed.keep_running(
            "kube-controller-manager", *alone, f"--service-account-private-key-file={key}",
            f"--root-ca-file={cert}", "--flex-volume-plugin-dir=/var/lib/volume-plugins",
            ready=lambda: True,
        )  # fmt: skip
        return self.access

    def start_containerd(self) -> None:
        Path("/run/cni-config").mkdir()
        Path("/run/cni-config/pods.conflist").write_text(json.dumps(NETWORK))
        config = self.write("containerd.toml", CONTAINERD_CONFIG)
        self.testbed.keep_running(
            "containerd", "--config", config, ready=lambda: accepts(CONTAINERD)
        )
        for image in self.inputs.glob("*.tar"):
            self.ctr("images", "import", "--local", image)

    def ctr(self, *words: object) -> str:
        return self.testbed.run("ctr", "--namespace=k8s.io", *words)

    def kubectl(self, *words: object) -> str:
        return self.testbed.run("kubectl", self.access, *words)

    def succeeds(self, *words: str) -> bool:
        command, environment = ["kubectl", self.access, *words], self.testbed.environment
        return subprocess.run(command, env=environment, capture_output=True).returncode == 0

    def pods(self, namespace: str, *words: str) -> list[Pod]:
        return list(
            json.loads(self.kubectl("get", "pods", "-n", namespace, "-ojson", *words))["items"]
        )

    def store_mounts(self) -> list[str]:
        return re.findall(r"^\S+ (\S+) fuse\.narfs ", Path("/proc/mounts").read_text(), re.M)
