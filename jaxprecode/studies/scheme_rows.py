"""The rows of one scheme at one SNR of a sweep: it is designed on what is known, and rated on the truth."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jaxprecode.adaptation.adapt import adapt
from jaxprecode.adaptation.plan import Plan
from jaxprecode.designs.schemes import OwnScheme, design_scheme, designs_of_a_study
from jaxprecode.designs.true_design import Wishes, designed
from jaxprecode.model.draws import Source, without_slots
from jaxprecode.model.problem import Problem
from jaxprecode.studies.cells import Cells
from jaxprecode.studies.rating import GAUSSIAN_SCHEMES, PLANNED_SCHEMES, Rater, mean_over_band
from jaxprecode.studies.rows import Row, per_user

_DESIGNED_AS = GAUSSIAN_SCHEMES | {"instantaneous": "fap"}
_OF_A_CODEBOOK = ("codebook", "coherence", "full_power", "port_order")


class SchemeRows:
    """Each part has keys of its own, which are the same for every scheme and SNR."""

    def __init__(
        self,
        cells: Cells,
        rater: Rater,
        key: PRNGKeyArray,
        own_schemes: Mapping[str, OwnScheme],
        adapt_options: Mapping[str, Any],
        on: Source | None,
    ) -> None:
        self.rater = rater
        self.adapt_options = adapt_options
        self.keys = [key, *(jax.random.fold_in(key, 2 + part) for part in range(1, len(cells.truths)))]
        self.design_keys, self.rate_keys = zip(*map(jax.random.split, self.keys), strict=True)
        self.cells_at = functools.lru_cache(maxsize=1)(cells.at_snr)
        self.plans = functools.lru_cache(maxsize=1)(self._plans)  # one search serves both planned schemes
        self.designs_at = designs_of_a_study(
            lambda snr_db: self.cells_at(snr_db).known, self.design_keys, own_schemes, rater.rating.mesh, on
        )

    def by_drop(self, scheme: str, snr_db: float) -> list[Row]:
        """One row for each drop, which is a mean over its subbands."""
        rows = iter(self._by_part(scheme, snr_db))
        return [mean_over_band([next(rows) for _ in widths], widths) for widths in self.cells_at(snr_db).widths]

    def _by_part(self, scheme: str, snr_db: float) -> list[Row]:
        cells = self.cells_at(snr_db)
        if self.rater.rating.receiver and scheme in PLANNED_SCHEMES:
            is_free = scheme == "eigenbeam" and self.adapt_options.get("codebook")
            plans = self.plans(snr_db, _OF_A_CODEBOOK if is_free else ())
            truths = cells.truths if cells.has_own_truth else [None] * len(plans)
            return list(map(functools.partial(self.rater.plan_columns, scheme), plans, truths, self.rate_keys))
        if scheme == "shaped":
            return list(map(self._shaped_row, cells.known, cells.truths, self.design_keys, self.rate_keys))
        if scheme == "np":  # which knows nothing, and stands in on the true eigenmodes for a grouped user
            designs = [design_scheme("np", truth, self.keys[0]) for truth in cells.truths]
        else:
            designs = self.designs_at(_DESIGNED_AS.get(scheme, scheme), snr_db)
        return list(map(functools.partial(self.rater.columns, scheme), cells.truths, designs, self.rate_keys))

    def _plans(self, snr_db: float, left_out: tuple[str, ...]) -> list[Plan]:
        options = {name: value for name, value in self.adapt_options.items() if name not in left_out}
        options |= {"receiver": self.rater.rating.receiver, "mesh": self.rater.rating.mesh}
        parts = self.cells_at(snr_db).known
        return [adapt(without_slots(part), key, **options) for part, key in zip(parts, self.keys, strict=True)]

    def _shaped_row(self, known: Problem, truth: Problem, design_key: PRNGKeyArray, rate_key: PRNGKeyArray) -> Row:
        wishes = Wishes(refine=None if self.rater.is_exact else False, shape=True, mesh=self.rater.rating.mesh)
        design = designed(known, design_key, wishes, is_rated=self.rater.is_exact)
        sent = truth.with_modulation([user.modulation for user in design.problem.users])
        entropies = [None if user.modulation.is_gaussian else float(user.entropy) for user in sent.users]
        return self.rater.columns("shaped", sent, design, rate_key) | per_user("entropy", entropies)
