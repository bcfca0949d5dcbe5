"""Topics for unlabelled documents: k-means on latent semantic vectors of tf-idf."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.errors import warn
from daskmaxent.features.template import BlockSample
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import END, UNKNOWN
from daskmaxent.util.array_types import Bools, Float32Rows, Floats, Ints

_COMMONEST_WORDS = 20_000
_DIMENSIONS = 100
_SAMPLED_DOCUMENTS = 50_000
_SEED = 0
_LONG_DOCUMENT, _STRETCH = 5000, 300
"""In tokens. A long document is taken to change its topic, and is cut into such stretches."""


def _stretch_starts(tokens: Tokens) -> Bools:
    """Each is the first token of a sentence."""
    starts, places = tokens.starts_document.copy(), np.arange(len(tokens.words))
    firsts = np.flatnonzero(np.append(True, starts[1:]))
    sizes = np.diff(firsts, append=len(places))
    counts = np.where(sizes > _LONG_DOCUMENT, sizes // _STRETCH, 1)
    stretches = (places - firsts.repeat(sizes)) * counts.repeat(sizes) // sizes.repeat(sizes)
    sentences = np.flatnonzero(np.append(True, tokens.words[:-1] == END))
    starts[sentences[1:][np.diff(stretches[sentences]) > 0]] = True
    return starts


def _document_counts(tokens: Tokens) -> tuple[Any, Ints]:
    """The sparse [document, word] counts of some tokens, and each token's row in them."""
    from scipy import sparse

    words, starts_document = tokens.words, _stretch_starts(tokens)
    documents = (np.cumsum(starts_document) - starts_document[0]).astype(np.int32)
    kept = (words > UNKNOWN) & (words < _COMMONEST_WORDS)
    entries = (np.ones(kept.sum(), np.float32), (documents[kept], words[kept]))
    return sparse.csr_matrix(entries, (documents[-1] + 1, _COMMONEST_WORDS)), documents


def _sample_documents(tokens: Tokens, limit: int) -> tuple[Any, int, int]:
    """The word counts of up to `limit` documents, evenly spaced; the cuts; and the tokens."""
    counts, _ = _document_counts(tokens)
    cuts = counts.shape[0] - 1 - int(tokens.starts_document[1:].sum())
    return counts[:: -(-counts.shape[0] // limit)], cuts, len(tokens.words)


def _weighted(counts: Any, rarity: Floats) -> Any:
    weighted = counts.astype(np.float64)
    weighted.data = (1 + np.log(weighted.data)) * rarity[weighted.indices]
    return weighted


class TopicClassifier(NamedTuple):
    rarity: Floats
    """Inverse document frequency; 0 for a word that is not used."""
    centres: Float32Rows
    """[word, topic]"""
    switching: float
    """The share of the tokens at which a document was cut."""

    def assign(self, counts: Any) -> Ints:
        return np.asarray(_weighted(counts, self.rarity) @ self.centres).argmax(1).astype(np.int32)

    def token_topics(self, tokens: Tokens) -> Ints:
        counts, documents = _document_counts(tokens)
        return self.assign(counts)[documents]


def find_topics(survey: BlockSample, topics: int) -> TopicClassifier:
    """Fit at most `topics` topics to a sample of the documents."""
    from scipy import sparse
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.preprocessing import normalize
    from sklearn.utils.extmath import randomized_svd
    from threadpoolctl import threadpool_limits

    limit = max(_SAMPLED_DOCUMENTS, 10 * topics) // survey.blocks
    parts, cuts, tokens = zip(*survey.map(partial(_sample_documents, limit=limit)), strict=True)
    counts, switching = sparse.vstack(parts, format="csr"), sum(cuts) / sum(tokens)
    documents = counts.shape[0]
    survey.note(f"Finding topics in {documents:,} documents" + " and stretches" * any(cuts))
    frequency = np.bincount(counts.indices, minlength=_COMMONEST_WORDS)
    rarity = np.log((documents + 1) / np.maximum(frequency, 1)) * (frequency > 1)
    vectors = normalize(_weighted(counts, rarity))
    # One thread, because the order of a threaded sum, and so a tie, would vary between machines.
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Duplicates: fewer topics than asked.
        axes = randomized_svd(vectors, min(_DIMENSIONS, documents), random_state=_SEED)[2]
        means = KMeans(min(topics, documents), n_init=4, random_state=_SEED)
        means.fit(normalize(vectors @ axes.T))
        centres = normalize(means.cluster_centers_) @ axes
    classifier = TopicClassifier(rarity, np.ascontiguousarray(centres.T, np.float32), switching)
    used = np.unique(classifier.assign(counts))
    if len(used) < topics:
        warn(
            f"--topics asks for {topics} topics, but the documents fall into only {len(used)}. "
            "A blank line, a new file or a new value of the doc column starts a document."
        )
    return classifier._replace(centres=np.ascontiguousarray(classifier.centres[:, used]))
