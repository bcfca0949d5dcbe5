"""Reading a model's tables, from its folder or its compiled file. docs/formats.md lists them.

These keys of the description need a word of explanation:

penalties
    A `sigma2` of null is infinity.
lacks_prefixes
    Some histories may not be n-grams of the model.
dotted_i
    The model keeps version 1's way of lower-casing U+0130.
topic_switching
    The chance that the topic changes at a token.
second_stage
    How the cache was fitted.
factored_cache
    Since version 3: a cache over classes is factored, as `lm/kernels/classes/cache.py` describes.
tokenizer
    Since version 3: null, `characters`, or a library's name and a digest of its file.
source
    It is `arpa` if the model came from an ARPA file. Such a model has only a vocabulary, n-grams
    and perhaps a tokeniser.

A model that `prune` wrote keeps the description of the original's training. The table `spellings`
came with version 2. `ngrams-shared` has the unigrams and then the n-grams of split contexts, short
before long. Before version 3, those are all bigrams.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from daskmaxent.corpus.tables.values import topic_key
from daskmaxent.errors import InputError
from daskmaxent.features.feature_set import FeatureSet
from daskmaxent.features.registry import TEMPLATES
from daskmaxent.features.template import FeatureTemplate, ReportSection, RescalingTemplate
from daskmaxent.formats.arpa.read_unigrams import LOG10_MISSING_UNKNOWN
from daskmaxent.formats.compiled.class_blocks import unpacked_forests
from daskmaxent.formats.compiled.container import CompiledFile, damaged_error
from daskmaxent.formats.compiled.layout import MAX_QUANTIZED_BITS
from daskmaxent.formats.compiled.list_ngrams import unpacked_partitions
from daskmaxent.formats.compiled.lookup import unigram_scores
from daskmaxent.formats.folder.class_forests import ClassWeights, StoredForest, stored_forests
from daskmaxent.formats.folder.partitions import ModelSize, Partition, stored_partitions
from daskmaxent.objective.classes.factorization import Chain, ClassFactorization
from daskmaxent.objective.terms import NgramTerms
from daskmaxent.storage.files import PathLike
from daskmaxent.storage.folder import FileInfo, Folder, FolderSnapshot, FolderType, Json
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.subwords.storing import stored_tokenizer
from daskmaxent.text.vocabulary import END, MARKERS, START, UNKNOWN, Vocabulary
from daskmaxent.util.array_types import Floats

MODEL = FolderType("model", 3, "Restore it from a copy, or train it again.")


def no_weights_error(path: str) -> InputError:
    return InputError(
        f"{path} is quantised or comes from ARPA, so it has no weights. Name the folder that "
        "training wrote; `compile` also takes the ARPA file itself."
    )


def backoff_description(ngram_counts: Sequence[int], word_count: int) -> Json:
    """Describe a model that comes from ARPA, with this many n-grams of each order."""
    return {
        "source": "arpa",
        "order": len(ngram_counts),
        "verbatim": True,
        "topics": [],
        "vocabulary_size": word_count,
        "features": {f"{length}-gram": count for length, count in enumerate(ngram_counts, 1)},
    }


def format_first_few(values: Sequence[object]) -> str:
    listed = ", ".join(map(str, values[:8]))
    return f"{listed}, ..." if len(values) > 8 else listed


class StoredModel:
    """A model's description, and its tables, which are read when they are asked for."""

    def __init__(self, folder: Folder, compiled: CompiledFile | None = None) -> None:
        """With `compiled`, the folder is the tables inside that file, and has no n-grams."""
        self.folder = folder
        self.compiled = compiled
        description = folder.description
        self.order: int = description["order"]
        self.normalizer = Normalizer.from_json(description, stored_tokenizer(folder, description))
        self.drop_unknown: bool = description.get("drop_unknown", False)
        self.is_from_arpa: bool = description.get("source") == "arpa"
        self.lacks_prefixes: bool = description.get("lacks_prefixes", self.is_from_arpa)
        """If so, a history need not be one of the model's n-grams."""
        self.topics: tuple[str, ...] = tuple(description["topics"])
        self._topic_ids = {topic_key(name): number for number, name in enumerate(self.topics)}
        self.templates = [
            template.from_model(description)
            for template in TEMPLATES
            if template.terms_type is NgramTerms or not self.is_from_arpa
        ]
        caches = (t for t in self.templates if isinstance(t, RescalingTemplate))
        self.cache = next((cache for cache in caches if cache.name in folder.file_infos), None)
        self.has_factored_cache: bool = description.get("factored_cache", False)
        self.has_classes = "chains" in description
        self.has_only_ngrams = all(name.endswith("-gram") for name in description["features"])

    @classmethod
    def open(cls, path: PathLike) -> "StoredModel":
        """Open a model's folder. `open_model` takes files too."""
        return cls(Folder.open(path, MODEL))

    @classmethod
    def of_compiled(cls, compiled: CompiledFile) -> "StoredModel":
        name, cells, layout, manifest, _ = compiled
        try:
            version = manifest["model_version"]
            if version > MODEL.version:
                raise InputError(f"{name} is newer than this daskmaxent reads. Upgrade daskmaxent.")
            tables = manifest["tables"].items()
            infos = {table: FileInfo(table, info["size"], info["crc32"]) for table, info in tables}
            identity = manifest["data"]
            description = manifest["description"]
            starts = {table: info["start"] for table, info in tables}
            content = cells.data.cast("B")
            folder = FolderSnapshot(
                name, MODEL, version, identity, infos, description, content, starts
            )
            stored = cls(folder, compiled)
            sizes = stored.order, description["vocabulary_size"]
        except (KeyError, TypeError, AttributeError) as error:
            raise damaged_error(name, f"its manifest is not whole ({error!r})") from error
        if sizes != (layout.order, layout.words):
            raise damaged_error(name, "its manifest is another model's")
        return stored

    def partitions(self) -> list[Partition]:
        """The shared one comes first. For an ARPA file, the weights leave out the back-offs."""
        if self.compiled is None:
            return stored_partitions(self.folder)
        if not self.is_from_arpa:
            self.check_has_weights()
        return unpacked_partitions(self.compiled, self.word_frequencies(), sum(self.ngram_counts))

    def forests(self) -> list[StoredForest]:
        """With classes, these take the place of the partitions."""
        if self.compiled is None:
            return stored_forests(self.folder)
        self.check_has_weights()
        return unpacked_forests(self.compiled, self.class_weights.factorization.tree_count)

    @property
    def is_quantized(self) -> bool:
        return self.compiled is not None and self.compiled.layout.value_bits <= MAX_QUANTIZED_BITS

    def check_has_weights(self) -> None:
        if self.is_quantized or (self.compiled and self.is_from_arpa):
            raise no_weights_error(self.folder.path)

    def word_frequencies(self) -> Floats:
        """They are relative, and none is 0. For an ARPA file, the unigrams stand in for counts."""
        if not (self.compiled and self.is_from_arpa):
            return self.vocabulary.counts + 1.0
        frequencies = 10 ** unigram_scores(self.compiled.cells)
        frequencies[START] = frequencies[END]
        return frequencies + 0.1 / len(frequencies)

    @property
    def arpa_normalizer(self) -> Normalizer | None:
        """The normalizer that its ARPA file was opened with, if any."""
        was_given = self.is_from_arpa and "tokenizer" in self.folder.description
        return self.normalizer if was_given else None

    @property
    def lacks_unknown(self) -> bool:
        """Whether it comes from ARPA files without `<unk>`, and so has a closed vocabulary."""
        if not (self.compiled and self.is_from_arpa):
            return bool(self.folder.description.get("lacks_unknown"))
        if self.ngram_counts[0] >= self.compiled.layout.words:  # No marker had to be added.
            return False
        return bool(unigram_scores(self.compiled.cells)[UNKNOWN] == LOG10_MISSING_UNKNOWN)

    @property
    def has_every_prefix(self) -> bool:
        """Whether it is known that each context, without its last word, is a context too."""
        may_lack_some = self.folder.description.get("lacks_prefixes", True) or self.drop_unknown
        return self.order <= 2 or not (may_lack_some or self.is_quantized)

    def info(self) -> dict[str, Any]:
        info = {"format_version": self.folder.version, **copy.deepcopy(self.folder.description)}
        if compiled := self.compiled:
            sizes = {"bits": compiled.layout.value_bits, "bytes": compiled.cells.nbytes}
            info["compiled"] = {"format_version": compiled.version, **sizes}
        return info

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary.read(self.folder)

    @cached_property
    def feature_set(self) -> FeatureSet:
        """With classes it has no n-grams, and its other features predict a word of a class."""
        feature_set = FeatureSet.load(self.templates, self.folder, self.vocabulary)
        class_groups = [group for chain in self._chains for group in chain.group_names]
        known_groups = {*feature_set.groups, *class_groups}
        if self.cache:
            known_groups.add(self.cache.group.name)
        if unknown_groups := self.folder.description["features"].keys() - known_groups:
            path, group = self.folder.path, min(unknown_groups)
            raise InputError(f"{path} has {group} features, which this daskmaxent lacks.")
        return feature_set

    @cached_property
    def class_weights(self) -> ClassWeights:
        return ClassWeights.load(self.folder)

    @property
    def _chains(self) -> Sequence[Chain]:
        return self.class_weights.factorization.chains if self.has_classes else ()

    @property
    def used_templates(self) -> list[FeatureTemplate]:
        """The templates that it has features of."""
        used: list[FeatureTemplate] = [features.template for features in self.feature_set.used]
        used += [t for t in self.templates if t.terms_type is ClassFactorization and t.in_use]
        return [*used, self.cache] if self.cache else used

    @property
    def listed_features(self) -> int:
        """The number of features in the partitions or the forests."""
        if not self.has_classes:
            return sum(self.ngram_counts)
        counts = self.folder.description["features"]
        local_chains = [chain for chain in self._chains if chain.columns and not chain.shared]
        return sum(counts.get(group) for chain in local_chains for group in chain.group_names)

    @property
    def ngram_counts(self) -> list[int]:
        """The number of n-grams of each order, from 1."""
        features = self.folder.description["features"]
        return [features.get(f"{length}-gram", 0) for length in range(1, self.order + 1)]

    @property
    def size(self) -> ModelSize:
        words = self.vocabulary
        return ModelSize([len(words), *self.ngram_counts[1:]], words.symbols.nbytes)

    def first_words(self, count: int) -> Vocabulary:
        """Read the markers and the commonest words alone, since the vocabulary may be huge."""
        file = pq.ParquetFile(pa.BufferReader(self.folder.verified_bytes("vocabulary")))
        words = next(file.iter_batches(len(MARKERS) + count, columns=["word"], use_threads=False))
        return Vocabulary.of(words["word"])

    def check_templates_known(self) -> None:
        """Refuse features that this release lacks. N-grams alone need no table to be read."""
        if not self.has_only_ngrams:
            _ = self.feature_set

    def report_sections(self) -> list[ReportSection]:
        used = self.used_templates
        sections = (template.report_section(self.folder, self.vocabulary) for template in used)
        return [section for section in sections if section]

    def verify(self) -> None:
        """Raise if any table is damaged. One is in memory at a time."""
        for name in self.folder.file_infos:
            self.folder.verified_bytes(name)
        if self.compiled:
            self.compiled.verify()

    def find_topic(self, name: str) -> int | None:
        return self._topic_ids.get(topic_key(name))

    def topic_id(self, name: str) -> int:
        topic_id = self.find_topic(name)
        if topic_id is None:
            shown = format_first_few(self.topics)
            fix = f"Its topics are {shown}" if self.topics else "It has none; leave the topic out"
            raise InputError(f"The model {self.folder.path} has no topic {name!r}. {fix}.")
        return topic_id
