"""ES over several processes, which share seeds and exchange only losses.

python examples/many_hosts.py --processes 4    # starts them on this machine
srun python examples/many_hosts.py --cluster   # one on each host of a Slurm job or a TPU pod
"""

import argparse
import socket
import subprocess
import sys

import jax
import numpy as np
import optax

import jaxmcgrad as mcg

TEACHER = np.random.default_rng(0).normal(size=(8, 4)).astype(np.float32)


def batch_for(step):
    """Every process makes the same batch."""
    inputs = np.random.default_rng(step).normal(size=(64, 8)).astype(np.float32)
    return inputs, inputs @ TEACHER


def error(weights, batch):
    """It runs on JAX's arrays and on NumPy's."""
    inputs, targets = batch
    return ((inputs @ weights - targets) ** 2).mean()


def train(options):
    calls = []
    on_host = mcg.host(lambda *args: calls.append(1) or error(*args))
    mesh = jax.sharding.Mesh(jax.devices(), ("members",))  # the devices of all processes
    strategy = mcg.es.Strategy(optax.adam(0.05), sigma=0.05, num_samples=32, mesh=mesh)
    state = strategy.init(jax.random.key(0), np.zeros_like(TEACHER))
    state, history = mcg.es.train(
        strategy,
        state,
        on_host if options.numpy else error,
        steps=options.steps,
        data=batch_for,
        checkpoint_dir=options.checkpoint_dir,
        checkpoint_every=20,
    )
    print(
        f"process {jax.process_index()} of {jax.process_count()}: "
        f"loss {history.mean_loss[0]:.3f} -> {history.mean_loss[-1]:.3f}, "
        f"norm {float(np.linalg.norm(state.params))}, {len(calls)} NumPy calls\n",
        end="",
    )


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def join_locally(port, count, rank):
    jax.config.update("jax_platforms", "cpu")  # local processes cannot share an accelerator
    jax.distributed.initialize(
        f"127.0.0.1:{port}",
        count,
        rank,
        coordinator_bind_address=f"127.0.0.1:{port}",
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=10,  # how long the others outlive a process that died
    )


def start_locally(command, count, **popen_options):
    """Runs `python command --join PORT COUNT RANK` for each rank."""
    join = [sys.executable, *command, "--join", str(free_port()), str(count)]
    return [subprocess.Popen([*join, str(rank)], **popen_options) for rank in range(count)]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--processes", type=int, default=2, help="how many to start here")
    parser.add_argument("--cluster", action="store_true", help="let JAX find the other hosts")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--numpy", action="store_true", help="evaluate the loss with NumPy")
    parser.add_argument("--checkpoint-dir", help="on a file system that all hosts share")
    parser.add_argument("--join", type=int, nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.cluster:
        jax.distributed.initialize()
    elif options.join:
        join_locally(*options.join)
    else:
        codes = [process.wait() for process in start_locally(sys.argv, options.processes)]
        sys.exit(int(any(codes)))
    train(options)


if __name__ == "__main__":
    main()
