"""This module boots the machine with systemd, and follows the checks of guest/services."""

from harness.testbed import expect

from .machine import Machine


def check(machine: Machine) -> None:
    print("\n== systemd", flush=True)
    stages = []
    with machine.boot("systemd.journald.forward_to_console=1") as boot:
        for word, rest in boot.reports():
            if word == "finished":
                stages.append(rest)
            else:
                print(f"  {word:6}{rest}", flush=True)
        expect("the finished stages", stages, ["checks", "shutdown"])
        expect("qemu's exit code", boot.qemu.wait(), 0)
