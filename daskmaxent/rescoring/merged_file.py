"""`export`, of a model alone or of a mixture as one ARPA file."""

import os
import tempfile
from dataclasses import replace

from daskmaxent.errors import InputError
from daskmaxent.export import Exporting, export_model
from daskmaxent.export.destination import Destination
from daskmaxent.model.opening import Opening, open_model
from daskmaxent.model.scorer import Scorer
from daskmaxent.model.stored import StoredModel
from daskmaxent.model.union import Member, write_union
from daskmaxent.options import ReadOptions
from daskmaxent.progress import Progress
from daskmaxent.rescoring.interpolation import OutsideModel
from daskmaxent.rescoring.mixing import Mixing
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.symbols.alphabet import Alphabet


def _scorer_of(outside: OutsideModel) -> Scorer:
    if outside.scorer is None:
        raise InputError(
            f"{outside.path} is a KenLM binary, which cannot list its n-grams. Name the ARPA file "
            "that it was built from."
        )
    if not outside.scorer.stored.is_plain:
        raise InputError(
            f"{outside.path} has more than n-grams, so it has no place in an ARPA file. If it has "
            "topics, export one with --topic NAME, and give that file to --mix."
        )
    return outside.scorer


def _member(scorer: Scorer, share: float) -> Member:
    """Its words are as an ARPA file of its own would spell them."""
    stored = scorer.stored
    words = Alphabet.of(stored.alphabets.outcome.written())
    return Member(scorer.compiled, words, sum(stored.ngram_counts), share, stored.lacks_unknown)


def export_mixed(
    stored: StoredModel, job: Exporting, mixing: Mixing, reading: ReadOptions, progress: Progress
) -> None:
    if not mixing.mix:
        export_model(stored, job, progress)
        return
    if job.chosen_format != "arpa":
        raise InputError("--mix writes an ARPA file. Leave it out, or give --format arpa.")
    how, runtime = Opening(reading.encoding, job.memory), ThreadRuntime(memory=job.memory)
    with tempfile.TemporaryDirectory("", ".daskmaxent-", Destination(job.path).scratch) as folder:
        if job.topic is not None or not stored.is_plain:
            path = os.path.join(folder, "topic.arpa")
            export_model(stored, Exporting(path, job.topic, memory=job.memory), progress)
            stored = open_model(path, how._replace(encoding=None))
        mix = mixing.open(first := Scorer(stored, how), reading, "predict", runtime, progress.note)
        assert mix is not None
        scorers = zip([first, *map(_scorer_of, mix.outsides)], mix.shares, strict=True)
        members = [_member(scorer, share) for scorer, share in scorers if share]
        with progress.stage("merge", f"Merging {len(members)} models"):
            path = os.path.join(folder, "merged")
            merged = write_union(
                members, path, "Merging the models", runtime, progress, keeps_zeros=True
            )
        del first, mix, scorers, members, stored
        export_model(merged, replace(job, topic=None), progress)
