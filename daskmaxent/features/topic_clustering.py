"""Finding topics in unlabelled documents, by k-means on latent semantic vectors of tf-idf.

A long document is taken to change its topic. It is cut into *segments*, each treated as a document.
A document that spans several blocks of the corpus is given its topics block by block.
"""

import math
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
_MAX_DOCUMENT_TOKENS = 5000
_TOKENS_PER_SEGMENT = 300


class TopicClassifier(NamedTuple):
    idf: Floats
    """A word that is not used has an inverse document frequency of 0."""
    centres: Float32Rows  # [word, topic]
    switch_prob: float
    """A document was cut at this share of the tokens."""

    def document_topics(self, counts: Any) -> Ints:
        return np.asarray(_tf_idf(counts, self.idf) @ self.centres).argmax(1).astype(np.int32)

    def token_topics(self, tokens: Tokens) -> Ints:
        counts, document_of_token = _count_words(tokens)
        return self.document_topics(counts)[document_of_token]


def find_topics(sample: BlockSample, topic_count: int) -> TopicClassifier:
    """Fit at most `topic_count` topics to a sample of the documents."""
    from scipy import sparse
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.preprocessing import normalize
    from sklearn.utils.extmath import randomized_svd
    from threadpoolctl import threadpool_limits

    limit = max(_SAMPLED_DOCUMENTS, 10 * topic_count) // sample.block_count
    parts, cuts, tokens = zip(*sample.map(partial(_sample_documents, limit=limit)), strict=True)
    counts = sparse.vstack(parts, format="csr")
    document_count = counts.shape[0]
    units = "documents and stretches" if any(cuts) else "documents"
    sample.note(f"Finding topics in {document_count:,} {units}")
    frequency = np.bincount(counts.indices, minlength=_COMMONEST_WORDS)
    idf = np.where(frequency > 1, np.log((document_count + 1) / np.maximum(frequency, 1)), 0.0)
    vectors = normalize(_tf_idf(counts, idf))
    # With more threads the order of a sum, and so a tie, would vary between machines.
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Too few topics are warned of below.
        axes = randomized_svd(vectors, min(_DIMENSIONS, document_count), random_state=_SEED)[2]
        kmeans = KMeans(min(topic_count, document_count), n_init=4, random_state=_SEED)
        kmeans.fit(normalize(vectors @ axes.T))
        centres = normalize(kmeans.cluster_centers_) @ axes
    switch_prob = sum(cuts) / sum(tokens)
    classifier = TopicClassifier(idf, np.ascontiguousarray(centres.T, np.float32), switch_prob)
    used = np.unique(classifier.document_topics(counts))
    if len(used) < topic_count:
        warn(
            f"--topics asks for {topic_count} topics, but the documents fall into only "
            f"{len(used)}. A blank line, a new file or a new value of the doc column starts a "
            "document."
        )
    return classifier._replace(centres=np.ascontiguousarray(classifier.centres[:, used]))


def _sample_documents(tokens: Tokens, limit: int) -> tuple[Any, int, int]:
    """Return up to `limit` evenly spaced documents' counts, and the block's cuts and tokens."""
    counts, _ = _count_words(tokens)
    cuts = counts.shape[0] - 1 - int(tokens.starts_document[1:].sum())
    stride = math.ceil(counts.shape[0] / limit)
    return counts[::stride], cuts, len(tokens.words)


def _count_words(tokens: Tokens) -> tuple[Any, Ints]:
    """Return the sparse [document, word] counts of some tokens, and each token's row in them."""
    from scipy import sparse

    starts = _segment_starts(tokens)
    documents = (np.cumsum(starts) - starts[0]).astype(np.int32)
    is_used = (tokens.words > UNKNOWN) & (tokens.words < _COMMONEST_WORDS)
    entries = (np.ones(is_used.sum(), np.float32), (documents[is_used], tokens.words[is_used]))
    return sparse.csr_matrix(entries, (documents[-1] + 1, _COMMONEST_WORDS)), documents


def _segment_starts(tokens: Tokens) -> Bools:
    """Mark the tokens that start a document or a segment. Each of them starts a sentence too."""
    starts = tokens.starts_document.copy()
    firsts = np.flatnonzero(np.append(True, starts[1:]))
    lengths = np.diff(firsts, append=len(starts))
    segment_counts = np.where(lengths > _MAX_DOCUMENT_TOKENS, lengths // _TOKENS_PER_SEGMENT, 1)
    segments = (np.arange(len(starts)) - firsts.repeat(lengths)) * segment_counts.repeat(lengths)
    segments //= lengths.repeat(lengths)
    sentence_starts = np.flatnonzero(np.append(True, tokens.words[:-1] == END))
    starts[sentence_starts[1:][np.diff(segments[sentence_starts]) > 0]] = True
    return starts


def _tf_idf(counts: Any, idf: Floats) -> Any:
    weighted = counts.astype(np.float64)
    weighted.data = (1 + np.log(weighted.data)) * idf[weighted.indices]
    return weighted
