"""Real processes on loopback, each pinned to a core: the speed-up, and the bytes on the wire.

It needs Linux, for the pinning and for the loopback interface's byte counter.
"""

import itertools
import json
import math
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

if "--join" in sys.argv:  # before JAX counts the cores
    os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[int(sys.argv[-1])]})

import jax
import jax.numpy as jnp
import numpy as np
import optax
from harness import number, publish, spread, table

import jaxmcgrad as mcg
from examples.many_hosts import join_locally, start_locally

MEMBERS, STEPS = 1_000, 5
MNIST, TENFOLD = (784, 300, 100, 10), (784, 3_000, 100, 10)
CASES = [
    (MNIST, "low_rank", "scalars"),
    (MNIST, "low_rank", "gradients"),
    (TENFOLD, "low_rank", "scalars"),
    (TENFOLD, "low_rank", "gradients"),
    (MNIST, "gaussian", "scalars"),
    (MNIST, "gaussian", "gradients"),
]
LINKS = {"1 Gbit/s": 1e9 / 8, "10 Gbit/s": 1e10 / 8}


def loss(layers, x):
    for weight, bias in layers:
        x = jax.nn.relu(x @ weight + bias)
    return jnp.mean(x**2)


def loopback_bytes():
    """All packets between the processes, in both directions and with their headers."""
    line = next(x for x in Path("/proc/net/dev").read_text().splitlines() if "lo:" in x)
    return int(line.split(":")[1].split()[0])


def measure(widths, noise, exchange):
    mesh = jax.sharding.Mesh(jax.devices(), ("members",))
    optimizer = optax.adam(1e-4)
    strategy = mcg.es.Strategy(optimizer, 0.003, MEMBERS // 2, noise, mesh=mesh, exchange=exchange)
    shapes = list(itertools.pairwise(widths))
    layers = [(np.full((m, n), 1 / m, np.float32), np.zeros(n, np.float32)) for m, n in shapes]
    state, batch = strategy.init(jax.random.key(0), layers), np.ones((128, 784), np.float32)
    steps, updates, sent = [], [], []
    for _ in range(1 + STEPS):
        start, before = time.perf_counter(), loopback_bytes()
        state, info = jax.block_until_ready(strategy.step(state, loss, batch))
        steps.append(time.perf_counter() - start)
        sent.append(loopback_bytes() - before)
    for _ in range(3):
        start = time.perf_counter()
        jax.block_until_ready(strategy.tell(state, info.losses))
        updates.append(time.perf_counter() - start)
    return {
        "weights": sum((m + 1) * n for m, n in shapes),
        "steps": steps[1:],
        "update": statistics.median(updates),
        "sent": statistics.median(sent[1:]),
    }


def run(count):
    processes = start_locally([__file__], count, stdout=subprocess.PIPE, text=True)
    outputs = [process.communicate()[0] for process in processes]
    return json.loads(outputs[0].splitlines()[-1])


def hosts_at_which_scaling_stops(exchange, alone, sent, rate):
    """Where the work that is shared out has shrunk to the part that is not.

    In a ring all-reduce each host sends what two hosts send between them, however many there are.
    """
    repeated = alone["update"] if exchange == "scalars" else 0
    shared = statistics.median(alone["steps"]) - repeated
    return min(MEMBERS // 2, math.ceil(shared / (repeated + sent / rate)))


def report():
    measured, estimated = [], []
    for (_, noise, exchange), one, two in zip(CASES, run(1), run(2), strict=True):
        case = [f"{one['weights']:,}", noise, exchange]
        times = [spread([1e3 * x for x in result["steps"]]) for result in (one, two)]
        gain = statistics.median(one["steps"]) / statistics.median(two["steps"])
        measured.append([*case, f"{two['sent']:,}", *times, number(gain)])
        hosts = [
            hosts_at_which_scaling_stops(exchange, one, two["sent"], x) for x in LINKS.values()
        ]
        estimated.append([*case, number(1e3 * one["update"]), *hosts])
    headings = ["weights", "noise", "exchange"]
    columns = ["bytes on the wire", "1 process, ms", "2 processes, ms", "speed-up"]
    publish("processes", table([*headings, *columns], measured))
    columns = ["update alone, ms", *(f"hosts at {link}" for link in LINKS)]
    publish("scaling", table([*headings, *columns], estimated))


if __name__ == "__main__":
    if "--join" in sys.argv:
        join_locally(*map(int, sys.argv[-3:]))
        print(json.dumps([measure(*case) for case in CASES]))
    else:
        report()
