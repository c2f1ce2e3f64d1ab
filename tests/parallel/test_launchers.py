import os
import socket

import pytest

from mtad_jax import InputError
from mtad_jax.parallel import hosts
from mtad_jax.parallel.launchers import Place, find_place, in_cluster

FOUR_GPUS = {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}
SLURM = FOUR_GPUS | {"SLURM_STEP_NUM_TASKS": "7", "SLURM_STEP_TASKS_PER_NODE": "2(x3),1", "SLURM_NODEID": "2"}
OPEN_MPI_5 = FOUR_GPUS | {
    f"OMPI_COMM_WORLD_{name}": value
    for name, value in {"SIZE": "8", "RANK": "5", "LOCAL_SIZE": "4", "LOCAL_RANK": "1"}.items()
}


@pytest.mark.parametrize(
    ("environment", "gpus"),
    [
        (SLURM | {"SLURM_LOCALID": "1"}, [1, 3]),
        (SLURM | {"SLURM_LOCALID": "0", "SLURM_NODEID": "3"}, []),
        (SLURM | {"SLURM_LOCALID": "1", "SLURM_GPUS_PER_TASK": "4"}, []),
        (SLURM | {"SLURM_LOCALID": "1", "CUDA_VISIBLE_DEVICES": "0"}, []),
        (SLURM | {"SLURM_LOCALID": "1", "JAX_LOCAL_DEVICE_IDS": "2"}, None),
        (OPEN_MPI_5, [1]),
    ],
)
def test_no_gpu_is_left_idle_or_shared(monkeypatch, environment, gpus):
    monkeypatch.setattr(os, "environ", environment)
    assert in_cluster() and find_place("node1:29500", None, None).local_device_ids == gpus


def test_open_mpi_5_needs_only_a_coordinator(monkeypatch):
    monkeypatch.setattr(os, "environ", OPEN_MPI_5)
    assert find_place("[::1]:29500", None, None) == Place("[::1]:29500", 8, 5, [1])
    with pytest.raises(InputError, match="Open MPI 5"):
        find_place(None, None, None)


@pytest.mark.parametrize("address", ["node1", "node1:", ":80", "node1:http", "node1:70000", "::1", "http://node1:80"])
def test_a_coordinator_needs_a_host_and_a_port(address):
    with pytest.raises(InputError, match="HOST:PORT"):
        find_place(address, 2, 0)


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="Choose another port"):
        hosts.connect(f"127.0.0.1:{taken.getsockname()[1]}", 2, 0)
