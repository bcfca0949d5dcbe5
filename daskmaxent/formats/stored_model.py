"""Reading a model's tables, from its folder or its compiled file. See docs/formats.md."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from daskmaxent.corpus.tables.values import topic_key
from daskmaxent.errors import InputError
from daskmaxent.features.feature_set import FeatureSet
from daskmaxent.features.registry import TEMPLATES
from daskmaxent.features.template import FeatureTemplate, ReportSection, RescalingTemplate
from daskmaxent.formats.arpa.read_unigrams import WITHOUT_UNKNOWN
from daskmaxent.formats.compiled import lookup
from daskmaxent.formats.compiled.class_blocks import Reader, unpacked_forests
from daskmaxent.formats.compiled.container import CompiledFile, damaged_error
from daskmaxent.formats.compiled.layout import MAX_QUANTIZED_BITS
from daskmaxent.formats.compiled.read_ngrams import unpacked_partitions
from daskmaxent.formats.folder.class_forests import ClassWeights, stored_forests
from daskmaxent.formats.folder.partitions import Partition, stored_partitions
from daskmaxent.objective.classes.factorization import Chain, ClassFactorization
from daskmaxent.objective.terms import NgramTerms
from daskmaxent.runtime.budget import ModelSize
from daskmaxent.storage.files import PathLike
from daskmaxent.storage.folder import FileInfo, Folder, FolderSnapshot, FolderType, Json
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.vocabulary import END, MARKERS, START, UNKNOWN, Vocabulary
from daskmaxent.util.array_types import Floats

MODEL = FolderType("model", 2, "Restore it from a copy, or train it again.")


def without_weights(path: str) -> InputError:
    return InputError(
        f"{path} is quantised or comes from ARPA, so it has no weights. Name the folder that "
        "training wrote; `compile` also takes the ARPA file itself."
    )


def manifest_for(data: str, description: Json) -> Json:
    """Of a compiled file. `data` tells one model from another."""
    return {"model_version": MODEL.version, "data": data, "description": description}


def backoff_description(features: Sequence[int], words: int) -> Json:
    """Of a model that comes from ARPA, with this many n-grams of each order."""
    return {
        "source": "arpa",
        "order": len(features),
        "verbatim": True,
        "topics": [],
        "vocabulary_size": words,
        "features": {f"{length}-gram": count for length, count in enumerate(features, 1)},
    }


def first_few(values: Sequence[object]) -> str:
    return ", ".join(map(str, values[:8])) + ", ..." * (len(values) > 8)


def _unigrams(compiled: CompiledFile) -> Floats:
    return lookup.strengths(compiled.cells, np.empty(0, np.int32), compiled.layout.words)[0]


class StoredModel:
    """Tables are read when they are asked for."""

    def __init__(self, folder: Folder, compiled: CompiledFile | None = None) -> None:
        """With `compiled`, the folder has no n-grams."""
        self.folder, self.compiled = folder, compiled
        description = folder.description
        self.order: int = description["order"]
        self.normalizer = Normalizer.from_json(description)
        self.drop_unknown: bool = description.get("drop_unknown", False)
        self.is_from_arpa: bool = description.get("source") == "arpa"
        self.lacks_prefixes: bool = description.get("lacks_prefixes", self.is_from_arpa)
        """Whether any history may be missing among the n-grams."""
        self.topics: tuple[str, ...] = tuple(description["topics"])
        self._topic_ids = {topic_key(name): number for number, name in enumerate(self.topics)}
        kinds = (
            kind for kind in TEMPLATES if kind.terms_type is NgramTerms or not self.is_from_arpa
        )
        self.templates = [kind.from_model(description) for kind in kinds]
        self.has_classes = "chains" in description
        stages = (kind for kind in self.templates if isinstance(kind, RescalingTemplate))
        self.cache = next((kind for kind in stages if kind.name in folder.file_infos), None)
        self.has_only_ngrams = all(name.endswith("-gram") for name in description["features"])
        """Whether it has n-grams alone."""

    @classmethod
    def open(cls, path: PathLike) -> "StoredModel":
        """A folder."""
        return cls(Folder.open(path, MODEL))

    @classmethod
    def of_compiled(cls, compiled: CompiledFile) -> "StoredModel":
        name, cells, layout, manifest, _ = compiled
        try:
            if manifest["model_version"] > MODEL.version:
                raise InputError(f"{name} is newer than this daskmaxent reads. Upgrade daskmaxent.")
            tables = manifest["tables"].items()
            receipts = {n: FileInfo(n, each["size"], each["crc32"]) for n, each in tables}
            about = manifest["model_version"], manifest["data"], receipts, manifest["description"]
            starts = {n: each["start"] for n, each in tables}
            stored = cls(
                FolderSnapshot(name, MODEL, *about, cells.data.cast("B"), starts), compiled
            )
            sizes = stored.order, stored.folder.description["vocabulary_size"]
        except (KeyError, TypeError, AttributeError) as error:
            raise damaged_error(name, f"its manifest is not whole ({error!r})") from error
        if sizes != (layout.order, layout.words):
            raise damaged_error(name, "its manifest is another model's")
        return stored

    def manifest(self) -> Json:
        """For its compiled file."""
        folder = self.folder
        return manifest_for(folder.data, folder.description) | {"model_version": folder.version}

    def partitions(self) -> list[Partition]:
        """Those of an ARPA file have its n-grams, but the weights leave out its back-offs."""
        if self.compiled is None:
            return stored_partitions(self.folder)
        if not self.is_from_arpa:
            self.check_has_weights()
        return unpacked_partitions(self.compiled, self.word_frequencies(), sum(self.ngram_counts))

    def forests(self) -> list[tuple[Reader, int]]:
        """With classes, these take the place of the partitions."""
        if self.compiled is None:
            return stored_forests(self.folder)
        self.check_has_weights()
        return unpacked_forests(self.compiled, self.class_weights.factorization.tree_count)

    def check_has_weights(self) -> None:
        if self.compiled and (
            self.is_from_arpa or self.compiled.layout.value_bits <= MAX_QUANTIZED_BITS
        ):
            raise without_weights(self.folder.path)

    def word_frequencies(self) -> Floats:
        """Relative, and none is 0. An ARPA file has no counts, so its unigrams stand in."""
        if not (self.compiled and self.is_from_arpa):
            return self.vocabulary.counts + 1.0
        frequencies = 10 ** _unigrams(self.compiled)
        frequencies[START] = frequencies[END]
        return frequencies + 0.1 / len(frequencies)

    @property
    def lacks_unknown(self) -> bool:
        """Whether it comes from ARPA files without `<unk>`, and so has a closed vocabulary."""
        if not (self.compiled and self.is_from_arpa):
            return bool(self.folder.description.get("lacks_unknown"))
        is_any_added = self.ngram_counts[0] < self.compiled.layout.words
        return bool(is_any_added and _unigrams(self.compiled)[UNKNOWN] == WITHOUT_UNKNOWN)

    def info(self) -> dict[str, Any]:
        about = {"format_version": self.folder.version, **copy.deepcopy(self.folder.description)}
        if compiled := self.compiled:
            sizes = {"bits": compiled.layout.value_bits, "bytes": compiled.cells.nbytes}
            about["compiled"] = {"format_version": compiled.version, **sizes}
        return about

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary.read(self.folder)

    @cached_property
    def feature_set(self) -> FeatureSet:
        """With classes it has no n-grams, and its other features predict a word of a class."""
        factor, chains = FeatureSet.load(self.templates, self.folder, self.vocabulary), self.chains
        known = {*factor.groups, *(group for chain in chains for group in chain.groups)}
        known |= {self.cache.group.name} if self.cache else set()
        for group in sorted(self.folder.description["features"].keys() - known):
            raise InputError(
                f"{self.folder.path} has {group} features, which this daskmaxent lacks."
            )
        return factor

    @cached_property
    def class_weights(self) -> ClassWeights:
        return ClassWeights.load(self.folder)

    @property
    def chains(self) -> Sequence[Chain]:
        return self.class_weights.factorization.chains if self.has_classes else ()

    @property
    def used_templates(self) -> list[FeatureTemplate]:
        """The kinds that it has features of."""
        crossed = (
            kind for kind in self.templates if kind.terms_type is ClassFactorization and kind.in_use
        )
        return [
            *(part.template for part in self.feature_set.used),
            *crossed,
            *filter(None, [self.cache]),
        ]

    @property
    def listed_features(self) -> int:
        """How many the partitions or the forests have."""
        features = self.folder.description["features"]
        own = (group for c in self.chains if c.columns and not c.shared for group in c.groups)
        return sum(map(features.get, own) if self.has_classes else self.ngram_counts)

    @property
    def ngram_counts(self) -> list[int]:
        """By order, from 1."""
        features = self.folder.description["features"]
        return [features.get(f"{length}-gram", 0) for length in range(1, self.order + 1)]

    @property
    def size(self) -> ModelSize:
        words = self.vocabulary
        return ModelSize([len(words), *self.ngram_counts[1:]], words.symbols.nbytes)

    def first_words(self, count: int) -> Vocabulary:
        """The markers and the commonest words, without holding a vocabulary that may be huge."""
        file = pq.ParquetFile(pa.BufferReader(self.folder.verified_bytes("vocabulary")))
        words = next(file.iter_batches(len(MARKERS) + count, columns=["word"], use_threads=False))
        return Vocabulary.of(words["word"])

    def report_sections(self) -> list[ReportSection]:
        """What the kinds have to say in the report."""
        each = (
            k.weights_section(terms, weights, self.vocabulary)
            for k, terms, weights in self.feature_set.used
        )
        others = (kind.report_section(self.folder, self.vocabulary) for kind in self.used_templates)
        return [section for section in (*each, *others) if section]

    def verify(self) -> None:
        """Raise if any table is damaged. One is in memory at a time."""
        for name in self.folder.file_infos:
            self.folder.verified_bytes(name)
        if self.compiled:
            self.compiled.verify()

    def find_topic(self, name: str) -> int | None:
        return self._topic_ids.get(topic_key(name))

    def topic_id(self, name: str) -> int:
        found = self.find_topic(name)
        if found is None:
            shown = first_few(self.topics)
            fix = f"Its topics are {shown}" if self.topics else "It has none; leave the topic out"
            raise InputError(f"The model {self.folder.path} has no topic {name!r}. {fix}.")
        return found
