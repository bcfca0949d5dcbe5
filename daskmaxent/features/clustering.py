"""Topics for unlabelled documents: k-means on latent semantic vectors of tf-idf."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.arrays import Flags, Floats, Ints, SingleRows
from daskmaxent.markers import UNKNOWN

_COMMONEST_WORDS = 20_000
_DIMENSIONS = 100
_SEED = 0


def document_counts(words: Ints, starts_document: Flags) -> tuple[Any, Ints]:
    """The sparse [document, word] counts of some tokens, and each token's row in them."""
    from scipy import sparse

    documents = (np.cumsum(starts_document) - starts_document[0]).astype(np.int32)
    kept = (words > UNKNOWN) & (words < _COMMONEST_WORDS)
    entries = (np.ones(kept.sum(), np.float32), (documents[kept], words[kept]))
    return sparse.csr_matrix(entries, (documents[-1] + 1, _COMMONEST_WORDS)), documents


def _weighted(counts: Any, rarity: Floats) -> Any:
    weighted = counts.astype(np.float64)
    weighted.data = (1 + np.log(weighted.data)) * rarity[weighted.indices]
    return weighted


class TopicClassifier(NamedTuple):
    rarity: Floats
    """Inverse document frequency; 0 for a word that is not used."""
    centres: SingleRows
    """[word, topic]"""

    def assign(self, counts: Any) -> Ints:
        return np.asarray(_weighted(counts, self.rarity) @ self.centres).argmax(1).astype(np.int32)


def find_topics(samples: list[Any], topics: int) -> TopicClassifier:
    """Fit at most `topics` topics to a sample of documents, given as `document_counts`."""
    from scipy import sparse
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.preprocessing import normalize
    from sklearn.utils.extmath import randomized_svd
    from threadpoolctl import threadpool_limits

    counts = sparse.vstack(samples, format="csr")
    documents = counts.shape[0]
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
    classifier = TopicClassifier(rarity, np.ascontiguousarray(centres.T, np.float32))
    used = np.unique(classifier.assign(counts))
    return TopicClassifier(rarity, np.ascontiguousarray(classifier.centres[:, used]))
