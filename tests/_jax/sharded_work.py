"""Prints the results of sharded work as JSON. Arguments: local devices, and for several hosts: port, rank."""

import contextlib
import json
import sys

import jax
import numpy as np

import jaxprecode as jp


def in_own_map(function, values, mesh):
    """In a caller's `shard_map` along one axis of the mesh, with a value for each device."""
    if mesh is None:
        return np.transpose([function(value) for value in values])
    split = jax.P("x")
    mapped = jax.shard_map(
        lambda share: jax.tree.map(lambda x: x[None], function(share[0])), mesh=mesh, in_specs=split, out_specs=split
    )
    return jax.jit(mapped)(jax.device_put(values, jax.NamedSharding(mesh, split)))


def results(mesh, with_starts=True):
    problem, key = jp.load_problem("paper", snr_db=5), jax.random.key(0)
    plain = jax.device_get(jp.no_precoding(problem))

    def rate(snr):
        cell = problem.with_snr(snr)
        return jp.weighted_sum_rate(cell, jp.no_precoding(cell))

    with jax.set_mesh(mesh) if mesh and mesh.explicit_axes else contextlib.nullcontext():
        exact = jp.exact_rate(problem, plain, key, mesh=mesh).user_rates
    found = {
        "cells": jp.map_batch(rate, np.linspace(-5, 15, 5), mesh),
        "exact": exact,
        "frames": jp.simulate_link(problem, plain, key, 5, jp.Link(jp.LdpcCode.ieee80216e(480)), mesh=mesh).bit_errors,
    }
    if with_starts:
        found["starts"] = jp.optimize(problem, key, mesh=mesh).weighted_sum_rate
        found["own map"] = in_own_map(jax.value_and_grad(rate), np.array([-5.0, 5, 10]), mesh)
    return {name: np.asarray(value).tolist() for name, value in found.items()}


if __name__ == "__main__":
    devices, *hosts = map(int, sys.argv[1:])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", devices)
    if hosts:
        address = f"127.0.0.1:{hosts[0]}"
        jax.distributed.initialize(
            address, 2, hosts[1], coordinator_bind_address=address, cluster_detection_method="deactivate"
        )
    mesh = jp.device_mesh() if hosts else jax.make_mesh((devices, 1), ("x", "y"))
    print(json.dumps({"devices": jax.device_count(), **results(mesh, not hosts)}))
