"""Writing a model's folder: the tables of its weights, its vocabulary and its description."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace

from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Draft, FileInfo, Json
from daskmaxent.text.vocabulary import vocabulary_tables
from daskmaxent.training.ngram.plan import TrainingPlan


@dataclass(frozen=True)
class WeightTables:
    """A part of a model's weights."""

    tables: Mapping[str, Columns] = field(default_factory=dict)
    """The tables that the coordinator is to write, by name."""
    entries: Json = field(default_factory=dict)
    """What the manifest is to say of them."""
    written: Sequence[FileInfo] = ()
    """The tables that a shard's task has written."""


def write_model(
    draft: Draft, plan: TrainingPlan, weights: Iterable[WeightTables], entries: Json
) -> StoredModel:
    """Return the model, which can be read although the draft is not published."""
    vocabulary = plan.feature_set.vocabulary
    description = asdict(plan.config.normalizer) | {
        "drop_unknown": plan.config.drop_unknown,
        "lacks_prefixes": plan.lacks_prefixes,
        "vocabulary_size": len(vocabulary),
        "corpus": plan.prepared.description["corpus"],
        "coverage": plan.prepared.description.get("coverage"),
        **entries,
    }
    file_infos: list[FileInfo] = []
    for part in weights:
        file_infos += [*part.written, *draft.write_all(part.tables)]
        description |= part.entries
    folder = draft.unpublished(draft.write_all(vocabulary_tables(vocabulary)) + file_infos)
    return StoredModel(replace(folder, description=description))
