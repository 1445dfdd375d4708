"""Most programs run a few times in a test, and compile in a third of the time if LLVM does not optimise them.

The rule goes by what is compiled and never by a clock, so results repeat. `cli/test_commands.py` runs without it.
"""

import jax
import numpy as np

import jaxprecode as jp
from jaxprecode._jax import compiling, programs

OPTIMISED = compiling._compiler_options("cpu")  # as users have them; for a test's own `jit` that runs long
_BRIEF = ("jaxprecode.asymptotic", "jaxprecode.sums", "jaxprecode.studies.verify", "jaxprecode.link")
_BRIEF += ("jaxprecode.design.optimize", "jaxprecode.design.shape", "jaxprecode.receivers.detection")


def _form(problem):
    return jax.tree.structure(problem), list(map(np.shape, jax.tree.leaves(problem)))


_PAPER = _form(jp.load_problem("paper"))


def runs_long(function, arguments):
    """Monte Carlo does, and so does all work on the paper's example, which hundreds of tests share."""
    return not function.__module__.startswith(_BRIEF) or _form(arguments.get("problem")) == _PAPER


def install():
    options_for, stored = compiling._compiler_options, programs.stored

    def quickly(backend):
        return options_for(backend) | ({"xla_backend_optimization_level": 0} if backend == "cpu" else {})

    def stored_as_needed(function, settings, arguments, options):
        options = options_for(jax.default_backend()) if runs_long(function, arguments) else options
        return stored(function, settings, arguments, options)

    compiling._compiler_options, programs.stored = quickly, stored_as_needed
