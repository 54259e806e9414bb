"""One inversion across two hosts: network namespaces that a virtual cable joins, and nothing else."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress

import pytest
from support import MPIEXEC, ROOT, relative, run_job, summary, table

from fem_inverse.cli.main import main

pytestmark = pytest.mark.slow
SOURCE = ["source", str(ROOT / "meshes/aquifer.msh"), str(ROOT / "meshes/aquifer_wells.csv"), "--velocity=0.5,0"]
SOURCE += ["--diffusion", "sand=40", "--diffusion", "silt=15", "--dirichlet", "inflow=0"]

# Stands in for ssh. Each host has its own name and its own shared memory.
REMOTE_SHELL = """#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
host=$1
shift
exec ip netns exec "$host" unshare --uts --ipc --mount sh -ec "
echo $host >/proc/sys/kernel/hostname
mount --bind '${0%/*}/hosts' /etc/hosts
mount -t tmpfs none /dev/shm
$*"
"""
RANK = """
import os, socket, sys
from fem_inverse.cli.main import main
from fem_inverse.report.page import Page
Page.figure = lambda *_: None
os.write(1, f"on {socket.gethostname()}\\n".encode())
sys.exit(main(sys.argv[1:]))
"""


def ip(words):
    return subprocess.run(["ip", *words.split()], check=True, capture_output=True, text=True).stdout


def remove(host):
    for process in ip(f"netns pids {host}").split():
        with suppress(ProcessLookupError):
            os.kill(int(process), signal.SIGKILL)
    ip(f"netns delete {host}")


@pytest.fixture
def hosts(tmp_path):
    if os.geteuid() != 0 or not shutil.which("ip"):
        pytest.skip("making network namespaces needs root and iproute2")
    addresses = {f"fem-{os.getpid()}-{side}": f"192.0.2.{number}" for number, side in enumerate("ab", 1)}
    first, second = addresses
    with ExitStack() as made:
        for host in addresses:
            try:
                ip(f"netns add {host}")
            except subprocess.CalledProcessError as error:
                pytest.skip(f"network namespaces are not allowed here: {error.stderr.strip()}")
            made.callback(remove, host)
        ip(f"-n {first} link add eth0 type veth peer name eth0 netns {second}")
        for host, address in addresses.items():
            for words in (f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
                ip(f"-n {host} {words}")
        lines = [f"{address} {host}\n" for host, address in ({"localhost": "127.0.0.1"} | addresses).items()]
        (tmp_path / "hosts").write_text("".join(lines))
        yield first, second


@pytest.mark.usefixtures("no_pictures")
def test_an_inversion_on_two_hosts_agrees_with_the_serial_one(hosts, tmp_path):
    one, two, shell = tmp_path / "one", tmp_path / "two", tmp_path / "remote-shell"
    shell.write_text(REMOTE_SHELL)
    shell.chmod(0o755)
    (tmp_path / "rank.py").write_text(RANK)
    assert main([*SOURCE, "--out", str(one)]) == 0

    mpich = {"HYDRA_LAUNCHER": "rsh", "HYDRA_LAUNCHER_EXEC": str(shell)}
    mpich |= {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp"}  # over UCX's TCP, the wheel hangs
    open_mpi = {"PRTE_MCA_plm_ssh_agent": str(shell), "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,tcp"}
    # Each host would bind its one rank to the same first core.
    open_mpi |= {"PRTE_MCA_hwloc_default_binding_policy": "none"}
    command = [MPIEXEC, "-n", 2, "-host", ",".join(hosts), sys.executable, tmp_path / "rank.py", *SOURCE, "--out", two]
    job = run_job([shell, hosts[0], *command], timeout=120, **mpich, **open_mpi)
    assert job.returncode == 0, job.stdout + job.stderr
    assert all(f"on {host}" in job.stdout for host in hosts)

    (link,) = json.loads(ip(f"-n {hosts[1]} -json -stats link show eth0"))
    # The solve sends megabytes, far more than the launcher does.
    assert min(link["stats64"][way]["bytes"] for way in ("rx", "tx")) > 1_000_000
    assert summary(two)["ranks"] == 2
    assert summary(two)["alpha"] == pytest.approx(summary(one)["alpha"], rel=1e-6)
    for name, column in (("solution.csv", "value"), ("fit.csv", "fitted")):
        assert relative(table(two / name)[column], table(one / name)[column]) < 1e-6
