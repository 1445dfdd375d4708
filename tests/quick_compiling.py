"""Most programs run a few times in a test, and compile in a third of the time if LLVM does not optimise them.

The rule goes by what is compiled and never by a clock, so results repeat. `cli/test_commands.py` runs without it.
"""

import jax
import numpy as np

import jaxprecode as jp
from jaxprecode._jax import compiling, programs

# These take a fifth of an unoptimised program's compiling, and it needs none of them.
SLOW_PASSES = "while-loop-invariant-code-motion,while-loop-constant-sinking,simplify-while-loops,hlo-verifier"
# As users have them; for a test's own `jit` that runs long.
OPTIMISED = compiling._compiler_options("cpu") | {"xla_disable_hlo_passes": ""}
_BRIEF = ("jaxprecode.asymptotic", "jaxprecode.sums", "jaxprecode.link")
_BRIEF += ("jaxprecode.designs.optimize", "jaxprecode.designs.shape", "jaxprecode.receivers.detection")


def _form(problem):
    return jax.tree.structure(problem), list(map(np.shape, jax.tree.leaves(problem)))


_PAPER = _form(jp.load_problem("paper"))


def runs_long(function, arguments):
    """Monte Carlo does, and so does all work on the paper's example, which hundreds of tests share."""
    module, problem = function.__module__, arguments.get("problem")
    if module == "jaxprecode.studies.verify":
        return False
    is_large_link = module.startswith("jaxprecode.link") and problem is not None and problem.rx >= 8
    return not module.startswith(_BRIEF) or _form(problem) == _PAPER or is_large_link


def install():
    options_for, stored = compiling._compiler_options, programs.stored

    def quickly(backend):
        return options_for(backend) | ({"xla_backend_optimization_level": 0} if backend == "cpu" else {})

    def stored_as_needed(form, leaves, options):
        is_long = runs_long(form.function, jax.tree.unflatten(form.structure, leaves))
        return stored(form, leaves, OPTIMISED if jax.default_backend() == "cpu" and is_long else options)

    compiling._compiler_options, programs.stored = quickly, stored_as_needed
