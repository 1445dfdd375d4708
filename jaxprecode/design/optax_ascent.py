"""Ascent by any Optax optimiser, projected after each update."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprecode.asymptotic.system import Modal
from jaxprecode.design.landscape import Landscape, Point
from jaxprecode.design.solution import RUNNING, Climb
from jaxprecode.numerics import select

_PATIENCE = 30  # steps; momentum makes the rate dip on the way up


def ascend(
    landscape: Landscape, start: Modal, max_steps: int, tolerance: Any, optimizer: optax.GradientTransformation
) -> Climb:
    """Keep the best point seen. The rate is one of the projected point, so line searches stay feasible."""
    optimizer = optax.with_extra_args_support(optimizer)

    def probe(point: Point) -> tuple[Array, Point, Array]:
        found = landscape.probe(landscape.spheres.to_modal(point), landscape.blank_memory, jnp.array(False))
        return found.rate, landscape.spheres.slope(point, found.gradient), found.converged

    @jax.custom_jvp
    def loss(point: Point) -> Array:
        return -probe(point)[0]

    @loss.defjvp
    def loss_tangent(primals: tuple[Point], tangents: tuple[Point]) -> tuple[Array, Array]:
        rate, slope, _ = probe(*primals)
        return -rate, -jnp.vdot(slope, *tangents)

    def step(state: tuple[Climb, Point, optax.OptState]) -> tuple[Climb, Point, optax.OptState]:
        climb, point, inner = state
        rate, slope, converged = probe(point)
        is_best = (climb.steps < 0) | (converged & (rate > climb.rate))
        climb = select(is_best, climb._replace(modal=landscape.spheres.to_modal(point), rate=rate), climb)
        climb = climb.recorded(climb.rate)
        climb = climb.stopped(
            ~converged, climb.gain_over(_PATIENCE) <= landscape.spheres.least_gain(climb.rate, tolerance)
        )
        update, inner = optimizer.update(-slope, inner, point, value=-rate, grad=-slope, value_fn=loss)
        return climb, landscape.spheres.project(point + update), inner

    point = landscape.spheres.to_point(start)
    first = (Climb.begin(start, max_steps), point, optimizer.init(point))
    return lax.while_loop(lambda state: state[0].status == RUNNING, step, first)[0]
