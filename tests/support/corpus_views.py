"""What the readers made of a source, in plain Python values."""

from dataclasses import fields
from unittest.mock import patch

import numpy as np

from daskmaxent.corpus import source as sources
from daskmaxent.options import ReadOptions
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.tokenizer import tokenize

_READ_OPTIONS = [field.name for field in fields(ReadOptions)]


def read_blocks(source, options, verbatim=False, block_bytes=sources.BLOCK_BYTES, **matters):
    with patch.object(sources, "BLOCK_BYTES", block_bytes):
        return list(sources.Corpus(source, options).blocks(verbatim, **matters))


def sentences(source, lowercase=False, language=None, verbatim=False, **settings):
    """(text, starts a document, topic) for each sentence."""
    options = ReadOptions(**{key: settings.pop(key) for key in _READ_OPTIONS if key in settings})
    normalizer = Normalizer(lowercase, language, verbatim)
    result = []
    for block in read_blocks(source, options, verbatim, **settings):
        tokens = tokenize(block, normalizer)
        words = tokens.words.to_pylist()
        assert len(set(words)) == len(words)
        assert set(tokens.tokens.tolist()) == set(range(len(words)))
        assert tokens.lengths.sum() == len(tokens.tokens) and (tokens.lengths > 0).all()
        assert set(tokens.sentence_topics.tolist()) - {-1} == set(range(len(tokens.topics)))
        rows = zip(
            np.split(tokens.tokens, np.cumsum(tokens.lengths))[:-1],
            tokens.starts_document.tolist(),
            tokens.sentence_topics,
            strict=True,
        )
        topics = [*tokens.topics, None]
        result += [(" ".join(words[i] for i in ids), new, topics[at]) for ids, new, at in rows]
    return result


def documents(source, **settings):
    grouped = []
    for text, starts_document, _ in sentences(source, **settings):
        if starts_document:
            grouped.append([])
        grouped[-1].append(text)
    return grouped
