"""The estimator of an adapted model: it chooses how firmly to hold the prior before it is fitted.

The penalty is on the distance from the prior's weights. The data also get the prior's training
text, as far as the model tells it: see `prior_counts.py` and `pseudo_counts.py`.
"""

import math

from daskmaxent.errors import warn
from daskmaxent.optim.penalties import NO_PENALTY, Penalties
from daskmaxent.options import FitOptions
from daskmaxent.storage.folder import Folder
from daskmaxent.training import tuning
from daskmaxent.training.adapt import prior_strength, pseudo_counts
from daskmaxent.training.adapt.prior_strength import POOLED
from daskmaxent.training.estimator import DevLoss, PruningResult
from daskmaxent.training.ngram.estimator import NgramEstimator
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.ngram.shard_tree import TEXT_ONLY, CountMix
from daskmaxent.training.sweeps import Sweeps

_MAX_HELD_OUT_SHARE = 0.9
"""If more of the text were held out, a trial would have too little to learn from."""


class DistilledEstimator(NgramEstimator):
    """Its plan has a prior. A pruned model is fitted to the whole one, not to the plan's counts."""

    def prune(self, penalties: Penalties, max_ngrams: int) -> PruningResult:
        """Expected counts have no noise to smooth away, so the refits have no penalty."""
        no_penalties = dict.fromkeys(penalties, NO_PENALTY)
        return self._prune_distilled(TEXT_ONLY, no_penalties, max_ngrams)

    def _prune_distilled(
        self, history_mix: CountMix, refit_penalties: Penalties, max_ngrams: int
    ) -> PruningResult:
        unpruned_size = self._arpa_size()
        pseudo_counts.distil(self.fitter, history_mix)
        round_sizes = self._prune_and_recount(refit_penalties, max_ngrams)
        return PruningResult(unpruned_size, round_sizes, refit_penalties)


class AdaptedEstimator(DistilledEstimator):
    def __init__(
        self, plan: TrainingPlan, options: FitOptions, sweeps: Sweeps, resumed: Folder | None
    ) -> None:
        super().__init__(plan, options, sweeps, resumed)
        self._text = prior_strength.TextStatistics.of(plan)
        self._tokens = self.fitter.count_tokens(self.fitter.solver.layout.counts)
        self._prior_ratio = plan.prior_counts.tokens / self._tokens if plan.prior_counts else 0.0
        """The prior's training text was this many times as long as the new text."""
        self._trust = 0.0
        if options.tunes_prior_strength:
            self.fitter.convergence.holds = []
        elif not prior_strength.is_running_text(self._text):
            warn(
                "The text is short, repeated or a list, and with --l1 or --sigma2 it may change "
                "contexts that it does not have. To add words, leave those flags out, or use --mix."
            )

    def start(self, penalties: Penalties, dev_loss: DevLoss | None) -> Penalties:
        losses = self.fitter.convergence.holds
        if losses is None:  # The user gave the penalties, or the resumed run made no search.
            return penalties
        return self._choose_prior_strength(penalties, losses, dev_loss)

    def prune(self, penalties: Penalties, max_ngrams: int) -> PruningResult:
        if not self.fitter.plan.trees:
            pseudo_counts.store_count_parts(self.fitter)
        history_mix = pseudo_counts.mix_for_distilling(self._prior_ratio, self._trust)
        defaults = self.default_penalties
        without_l1 = {group: penalty._replace(l1=0.0) for group, penalty in defaults.items()}
        result = self._prune_distilled(history_mix, without_l1, max_ngrams)
        return result._replace(penalties=penalties)

    def _choose_prior_strength(
        self, defaults: Penalties, losses: list[float], dev_loss: DevLoss | None
    ) -> Penalties:
        """Judge trials on the text of --tune, or else on the corpus's held-out part. Leave the
        fitter with the counts of the best, and return its penalties."""
        fitter = self.fitter
        firings = prior_strength.window_firings(fitter, self._prior_ratio)
        parts = pseudo_counts.store_count_parts(fitter)
        held_out_share = fitter.count_tokens(parts[1]) / self._tokens
        can_judge = dev_loss is not None or (
            prior_strength.is_running_text(self._text) and 0 < held_out_share < _MAX_HELD_OUT_SHARE
        )
        if not can_judge:
            fitter.progress.note("The text is short, repeated or a list, so it joins the prior's")
        while True:
            search = prior_strength.search(fitter.convergence.least_gain)
            strength, is_final = tuning.next_trial(search, losses)
            # A resumed run that has begun its trials must finish them.
            if is_final or not (can_judge or losses):
                break
            fitter.mix_counts(strength.count_mix(holds_out=dev_loss is None), parts)
            fitter.fit(strength.penalties(defaults, firings))
            loss = dev_loss() if dev_loss else prior_strength.held_out_loss(fitter, parts)
            fitter.end_trial(losses, loss, f" ({strength.describe()})")
            # A firm trial ends nearer to the prior than to where a loose one ended.
            fitter.reset_to_centre()

        fitter.mix_counts(strength.count_mix(holds_out=False), parts)
        if losses and dev_loss is None and strength != POOLED:
            prior_strength.warn_if_repetitive(self._text, min(losses))
        fitter.progress.note(f"Holding the prior with {strength.describe()}")
        self._trust = strength.trust
        trials = {"held_out_perplexities": [math.exp(loss) for loss in losses]}
        self.description["adaptation"] = strength._asdict() | trials
        return strength.penalties(defaults, firings)
