"""Work that gives the same numbers on any devices. As a script, it prints them as JSON.

python -m tests.simulation.on_devices DEVICES CHECKPOINT [PORT HOST]
"""

import functools
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxlib import _jax

import brojax as bx
from tests import quadratic

PLAIN = {"optimizer": optax.sgd(0.02), "schedule": bx.Schedule(40, 37, 3)}


def solve(seed, alpha, **settings):
    problem = quadratic.simulate, 2.0, quadratic.draws(4000), bx.CVaR(alpha), bx.Box(0, 5)
    result = bx.minimize(jax.random.key(seed), *problem, **settings)
    return result.x, result.simulations


def shared_work(devices, checkpoint):
    """Neither the 37 scenarios nor the batch of 5 divides among the devices."""

    def wide(key, x, theta):
        return jnp.sin(x * theta + jax.random.exponential(key)).sum()

    grid = bx.nested_value_and_grad(wide, 3, shared_noise=False, devices=devices)
    solves = functools.partial(solve, **PLAIN)
    seeds, alphas = np.arange(5), np.linspace(0.5, 0.9, 5)
    if devices is None:
        many = np.transpose(list(map(solves, seeds, alphas)))
    else:
        many = bx.batch(solves, devices)(seeds, alphas)
    found = {
        "solve": solve(0, 0.75, devices=devices, checkpoint=checkpoint, **PLAIN),
        "resumed": solve(0, 0.75, devices=devices, checkpoint=checkpoint, **PLAIN),
        "grid": grid(jax.random.key(0), np.arange(9.0), np.arange(37.0)),
        "batch": many,
    }
    return jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), found)


def join(port, host):
    # Gloo would otherwise listen on the machine's own address.
    gloo = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    _jax.make_gloo_tcp_collectives = gloo
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(host),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )


def main(count, checkpoint, *cluster):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", int(count))
    jax.config.update("jax_disable_most_optimizations", True)  # Compiling is all the work here.
    if cluster:
        join(*cluster)
    built = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **details: built.append((event.rsplit("/")[-1], details.get("fun_name")))
    )
    found = shared_work(jax.devices(), checkpoint)
    loops = built.count(("jaxpr_to_mlir_module_duration", "jit(kernel)"))
    print(json.dumps({"found": found, "devices": jax.device_count(), "loops": loops}))


if __name__ == "__main__":
    main(*sys.argv[1:])
