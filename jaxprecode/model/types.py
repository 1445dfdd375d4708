"""What the public functions accept, where NumPy and JAX arrays and plain numbers all serve."""

from collections.abc import Sequence

from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

Scalar = Float[ArrayLike, ""]
Reals = Float[ArrayLike, " values"] | Sequence[Scalar]  # one number, or several
Counts = int | Sequence[int]  # one for all users, or one for each
Matrix = Inexact[ArrayLike, "rows columns"] | Sequence[Sequence[complex]]
Matrices = Sequence[Matrix]  # one for each user
Samples = Inexact[ArrayLike, "sample rx tx"]
