"""The course of training one factor over words, from nothing or from a prior."""

import math
from collections.abc import Sequence

from daskmaxent.errors import warn
from daskmaxent.optim.penalties import Penalties
from daskmaxent.storage.folder import Draft, FileInfo, Folder, Json
from daskmaxent.training import tuning
from daskmaxent.training.adapt import prior_strength, pseudo_counts
from daskmaxent.training.fitting import Fitting, new_solver
from daskmaxent.training.ngram.memory import Capacity
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.prune import ngrams
from daskmaxent.training.saving import write_factor
from daskmaxent.training.sweeps import ShardSize, Sweeps, survey_factor
from daskmaxent.training.trainer import Trainer
from daskmaxent.util.array_types import Longs


def _features(plan: TrainingPlan, sizes: Sequence[ShardSize]) -> dict[str, int]:
    return {
        name: group.size - group.unused + sum(own.groups.get(name, 0) for own in sizes)
        for name, group in plan.feature_set.groups.items()
    }


class NgramTrainer(Trainer[Fitting]):
    def _begin(self, sweeps: Sweeps, output: str, saved: Folder | None) -> list[dict[str, int]]:
        plan, options, progress = self.plan, self.options, self.progress
        self._capacity = capacity = Capacity(plan, options, self.runtime)
        capacity.check_files()
        with progress.stage("load", "Building the features"):
            sweeps.keeps_shards = capacity.can_keep_shards()
            sweeps.follow(plan.shards)
            survey, sizes = survey_factor(sweeps)
        capacity.check_shards(sizes)
        capacity.check_disks(sizes, self.workspace.checkpoint, output, begun=bool(saved))
        self._record["features"] = features = _features(plan, sizes)
        progress.note("Features: " + ", ".join(f"{n:,} {name}" for name, n in features.items()))
        solver = new_solver(plan, options.solver, survey, sweeps)
        self._fitting = Fitting(plan, solver, sweeps, options, progress)
        self._tokens = float(solver.layout.counts[: solver.shared_ngrams.outcomes].sum())
        self._evidence = plan.prior_counts.tokens / self._tokens if plan.prior_counts else 0.0
        if options.tunes_prior_strength:
            self._fitting.convergence.holds = []
        elif plan.is_adapted and not self._is_running_text:
            warn(
                "The text is short, repeated or a list, and with --l1 or --sigma2 it may change "
                "contexts that it does not have. To add words, leave those flags out, or use --mix."
            )
        return [{"tokens": s.tokens, "ngrams": s.ngrams, "work": s.work} for s in sizes]

    @property
    def _is_running_text(self) -> bool:
        return prior_strength.is_running_text(
            self.plan.prepared.description["corpus"], *self._words()
        )

    def _words(self) -> tuple[Longs, int]:
        """The text's count of each of its words, and the size of the model's vocabulary."""
        counts = self.plan.prepared.read("vocabulary")["count"]
        return counts, len(self.plan.feature_set.vocabulary)

    def _default_penalties(self) -> Penalties:
        return self.plan.default_penalties

    def _tuned_together(self) -> list[list[str]]:
        return self.plan.tuned_together

    def _first_penalties(self) -> Penalties:
        plan, first = self.plan, super()._first_penalties()
        convergence, self._trust = self._fitting.convergence, 0.0
        if plan.feature_set.shared.window.size and not (plan.is_adapted or convergence.history):
            self._fitting.solver.warm_up(first)
        return first if convergence.holds is None else self._choose_hold(first, convergence.holds)

    def _choose_hold(self, defaults: Penalties, losses: list[float]) -> Penalties:
        """On the text of --tune, or else on stretches of the corpus."""
        fitting, dev = self._fitting, self.held_out
        firings = prior_strength.unimagined_firings(fitting, self._evidence)
        parts = pseudo_counts.study(fitting)
        held = parts[1, : fitting.solver.shared_ngrams.outcomes].sum() / self._tokens
        can_judge = bool(dev) or (self._is_running_text and 0 < held < 0.9)
        if not can_judge:
            self.progress.note("The text is short, repeated or a list, so it joins the prior's")
        while True:
            search = prior_strength.search(fitting.convergence.least_gain)
            hold, is_final = tuning.next_trial(search, losses)
            # A resumed run that has begun its trials must finish them.
            is_final |= not (can_judge or losses)
            fitting.blend(hold.blend(holds_out=not (is_final or dev)), parts)
            about = f"trust {hold.trust:.3g}, looseness {hold.looseness:.3g}"
            if is_final:
                break
            fitting.fit(hold.penalties(defaults, firings))
            loss = (
                self._loss_on_dev(dev) if dev else prior_strength.loss_on_stretches(fitting, parts)
            )
            self._end_trial(losses, loss, f" ({about})")
            fitting.go_to_centre()  # A firm hold ends nearer to it than to a loose one's end.
        if losses and not dev and hold != prior_strength.POOLED:
            prior_strength.warn_if_repetitive(min(losses), *self._words())
        self.progress.note(f"Holding the prior with {about}")
        tried = {"held_out_perplexities": [math.exp(loss) for loss in losses]}
        self._record["adaptation"], self._trust = hold._asdict() | tried, hold.trust
        return hold.penalties(defaults, firings)

    def _write(self, draft: Draft) -> tuple[list[FileInfo], Json]:
        return write_factor(self._fitting.plan, self._fitting.solver, self._fitting.sweeps, draft)

    def _prune(self, chosen: Penalties, most: int) -> Penalties:
        """Returns the penalties to record: the refit's, but for an adapted model its own."""
        fitting, plan, record = self._fitting, self.plan, self._record
        whole = 1 + sum(list(record["features"].values())[: plan.feature_set.shared.ngrams.order])
        if plan.is_adapted:
            if not fitting.plan.trees:
                pseudo_counts.study(fitting)
            pseudo_counts.distil(fitting, self._evidence, self._trust)
            refit = {name: each._replace(l1=0.0) for name, each in plan.default_penalties.items()}
        else:
            refit = ngrams.firmer(plan, chosen, self.options, whole / most)
        rounds = ngrams.prune(fitting, refit, most, self._capacity.can_keep)
        record["pruning"] = {"max_ngrams": most, "whole": whole, "rounds": rounds}
        if rounds:
            record["features"] = _features(fitting.plan, survey_factor(fitting.sweeps)[1])
        return refit if rounds and not plan.is_adapted else chosen
