"""What a GPU would wait for, counted on any device.

XLA copies a `while_loop`'s predicate to the host at each test, and a `cond`'s too; a loop of known length needs no such
wait. Calls of cuSOLVER and of cuBLAS's triangular solve cannot be fused. The traced program is rebuilt here with a
tally of both in every loop's carry, and then compiled and run.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

_WAIT, _SOLVER = np.array([1, 0]), np.array([0, 1])
_SOLVERS = ("cholesky", "eig", "eigh", "geqrf", "householder_product", "lu", "qr", "svd", "triangular_solve")


def waits_and_solver_calls(function: Callable[..., Any], *arguments: Any) -> tuple[int, int]:
    program = jax.make_jaxpr(function)(*arguments)
    tally, *_ = jax.jit(functools.partial(_tallied, program))(0 * _WAIT, *jax.tree.leaves(arguments))
    return int(tally[0]), int(tally[1])


def _tallied(program: core.ClosedJaxpr, tally: Any, *inputs: Any) -> list[Any]:
    """The new tally, and then the program's results."""
    jaxpr = program.jaxpr
    known = dict(zip(jaxpr.constvars + jaxpr.invars, [*program.consts, *inputs], strict=True))

    def values(atoms: Sequence[Any]) -> list[Any]:
        return [
            jnp.asarray(atom.val, atom.aval.dtype) if isinstance(atom, core.Literal) else known[atom] for atom in atoms
        ]

    for equation in jaxpr.eqns:
        name, settings, operands = equation.primitive.name, equation.params, values(equation.invars)
        if name in _CONTROL:
            tally, *results = _CONTROL[name](tally, operands, **settings)
        elif name == "platform_index":
            results = [np.int32(next(n for n, each in enumerate(settings["platforms"]) if not each or "cuda" in each))]
        elif inner := [
            settings[key] for key in ("jaxpr", "call_jaxpr", "call") if key in settings and "reduce" not in name
        ]:
            closed = inner[0] if hasattr(inner[0], "consts") else core.ClosedJaxpr(inner[0], ())
            tally, *results = _tallied(closed, tally, *operands)
        else:
            tally, found = (
                tally + _SOLVER if name in _SOLVERS else tally,
                equation.primitive.bind(*operands, **settings),
            )
            results = found if equation.primitive.multiple_results else [found]
        known.update(zip(equation.outvars, results, strict=True))
    return [tally, *values(jaxpr.outvars)]


def _cond(tally: Any, operands: list[Any], branches: Any, branches_platforms: Any = None) -> Any:
    sides = [functools.partial(_tallied, branch) for branch in branches]
    if branches_platforms:  # chosen when compiling
        return sides[int(operands[0])](tally, *operands[1:])
    return lax.switch(operands[0], sides, tally + _WAIT, *operands[1:])


def _while(
    tally: Any, operands: list[Any], cond_jaxpr: Any, cond_nconsts: int, body_jaxpr: Any, body_nconsts: int
) -> Any:
    of_test, of_body = operands[:cond_nconsts], operands[cond_nconsts : cond_nconsts + body_nconsts]

    def goes_on(carry: list[Any]) -> Any:
        return core.jaxpr_as_fun(cond_jaxpr)(*of_test, *carry[1:])[0]

    def turn(carry: list[Any]) -> list[Any]:
        """Under `vmap`, the members that have ended keep their values."""
        tally, *moved = _tallied(body_jaxpr, carry[0] + _WAIT, *of_body, *carry[1:])
        mask = goes_on(carry)
        masks = (lax.broadcast_in_dim(mask, new.shape, range(mask.ndim)) for new in moved)
        return [tally, *map(lax.select, masks, moved, carry[1:])]

    return lax.while_loop(
        lambda carry: goes_on(carry).any(), turn, [tally + _WAIT, *operands[len(of_test + of_body) :]]
    )


def _scan(tally: Any, operands: list[Any], jaxpr: Any, **settings: Any) -> Any:
    if "ft_in" in settings:  # JAX 0.12 groups the operands, where older ones count them
        num_consts, num_carry, _ = (len(list(group)) for group in settings["ft_in"].update(operands).unpack())
    else:
        num_consts, num_carry = settings["num_consts"], settings["num_carry"]

    def turn(carry: list[Any], rows: list[Any]) -> Any:
        found = _tallied(jaxpr, carry[0], *operands[:num_consts], *carry[1:], *rows)
        return found[: 1 + num_carry], found[1 + num_carry :]

    first, rows = operands[num_consts : num_consts + num_carry], operands[num_consts + num_carry :]
    last, stacked = lax.scan(turn, [tally, *first], rows, settings["length"], settings["reverse"])
    return last + stacked


def _linear_solve(tally: Any, operands: list[Any], const_lengths: Any, jaxprs: Any) -> Any:
    own = operands[const_lengths.matvec + const_lengths.vecmat :][: const_lengths.solve]
    return _tallied(jaxprs.solve, tally, *own, *operands[sum(const_lengths) :])


_CONTROL: dict[str, Callable[..., Any]] = {
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "custom_linear_solve": _linear_solve,
}
