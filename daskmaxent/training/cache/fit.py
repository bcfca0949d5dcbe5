"""Fitting the cache's weights over a finished base model q, on text that q has not seen.

A token's *candidates* are the distinct words in its window. A candidate's *pattern* decides which
of the cache's features fire for it, and s(v) is the sum of their weights, or 0 for any other word:

    p(w | h) = q(w | h) · exp(s(w)) / Z       Z = 1 + Σ q(v | h) · (exp(s(v)) - 1) over candidates v

Tasks score the text once, and keep each candidate's q and pattern in *samples*. L-BFGS then
minimises the exact objective on those, so its cost does not grow with the corpus.
"""

import math
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from daskmaxent.features.template import PenaltyGroup, RescalingTemplate, word_shares
from daskmaxent.formats.compile_model import SINGLE_BITS
from daskmaxent.formats.open_model import OpenOptions
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.lm.base_model import BaseModel
from daskmaxent.lm.loading import base_model
from daskmaxent.lm.source import ModelSource
from daskmaxent.optim.lbfgs import InverseHessian, dot, lbfgs_direction
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files
from daskmaxent.storage.arrow import from_numpy, to_numpy
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import UNKNOWN
from daskmaxent.training.heldout import HeldoutChunk, compiled_for_tasks
from daskmaxent.util.array_types import Float32s, Floats, IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, kernel

_MAX_TOKENS = 100_000
_USUAL_LOOKBACK = 500
"""A longer lookback gives more candidates, so the tokens used fall as the root of its excess."""
_MIN_TOKENS_PER_CHUNK = 12_500
_LOOKBACKS_PER_CHUNK = 6
_CANDIDATES_PER_SAMPLE = 600_000
"""At up to 100 bytes each while it is made, a sample then fits in the smallest task."""
_MAX_MEMORY_SHARE = 0.3
"""Samples that would take more of the memory are read again in each iteration."""
_MAX_ITERATIONS = 100
_LBFGS_PAIRS = 10
_MAX_STEP = 2.0
_MIN_GAIN_PER_TOKEN = 1e-4
"""L-BFGS stops when a step promises fewer nats than this."""


class _CacheSample(NamedTuple):
    starts: Longs
    """Where each token's candidates begin."""
    pattern: Ints
    """Each candidate's row of `firing`."""
    probability: Float32s
    """Each candidate's q."""
    firing: IntRows
    """For each distinct pattern, the feature that fires in each of the cache's tables."""

    @classmethod
    def read(cls, file: ShuffleFile) -> "_CacheSample":
        tokens, candidates, by_table = (file.piece(number).read() for number in range(3))
        firing = np.stack(list(by_table.values()), axis=1)
        return cls(tokens["start"], candidates["pattern"], candidates["probability"], firing)


class _ScoredCandidates(NamedTuple):
    """The candidates of some consecutive counted tokens."""

    lengths: Longs
    pattern: Longs
    probability: Float32s
    observed: Longs
    """The patterns of the tokens that are among their own candidates."""


def fit_cache(
    template: RescalingTemplate,
    base: StoredModel,
    text: HeldoutChunk,
    runtime: Runtime,
    scratch: str,
) -> tuple[Floats, int]:
    """Return the weights, and the number of tokens that they were fitted on."""
    predicts_unknown = bool(base.vocabulary.counts[UNKNOWN]) and not base.drop_unknown
    chunks = _choose_chunks(text, template.lookback or 0, predicts_unknown)
    tokens = sum(int(chunk.counted.sum()) for chunk in chunks)
    with compiled_for_tasks(base, SINGLE_BITS, runtime, scratch) as model_path:
        arguments = (
            (model_path, template, chunk, files.join(scratch, f"sample-{number}"))
            for number, chunk in enumerate(chunks)
        )
        files_by_chunk, observed = zip(*runtime.map(_sample_chunk, arguments), strict=True)
    sample_files = [file for chunk_files in files_by_chunk for file in chunk_files]
    sources: list[object] = list(sample_files)
    sample_bytes = sum(file.offsets[-1] for file in sample_files)
    if sample_bytes < _MAX_MEMORY_SHARE * runtime.task_bytes * runtime.threads:
        sources = runtime.persist(_CacheSample.read, [(file,) for file in sample_files])

    def sums_at(weights: Floats) -> Floats:
        return runtime.reduce(_sample_sums, [(source, weights) for source in sources], np.add)

    import_module("scipy.sparse.linalg")  # The limit holds only for libraries that are loaded.
    with threadpool_limits(1):  # Threads would add in any order.
        return _minimise(template.group, np.concatenate(observed), tokens, sums_at), tokens


def fittable_lookback(text: HeldoutChunk, lookback: int) -> int:
    """Limit a long lookback to the text's longest document. Weights for what lies further back
    would stay 0, and the others would raise those words as if they were recent."""
    bounds = np.concatenate([[0], np.flatnonzero(text.starts_document), [len(text.words)]])
    return min(lookback, max(int(np.diff(bounds).max()), _USUAL_LOOKBACK))


def _choose_chunks(text: HeldoutChunk, lookback: int, predicts_unknown: bool) -> list[HeldoutChunk]:
    """Spread the chunks evenly over the text, and the counted tokens evenly over each chunk."""
    wanted_tokens = _MAX_TOKENS / math.sqrt(lookback / _USUAL_LOOKBACK)
    stride = max(round(min(len(text.words), _MAX_TOKENS) / wanted_tokens), 1)
    counted = (text.counted | predicts_unknown) & (np.arange(len(text.words)) % stride == 0)
    size = max(_MIN_TOKENS_PER_CHUNK, _LOOKBACKS_PER_CHUNK * lookback)
    chunks = text._replace(counted=counted).split(size)
    count = min(math.ceil(_MAX_TOKENS / size) + 1, len(chunks))
    return [chunks[number * len(chunks) // count] for number in range(count)]


def _sample_chunk(
    model_path: str, template: RescalingTemplate, chunk: HeldoutChunk, path: str
) -> tuple[list[ShuffleFile], IntRows]:
    """Return the samples' files, and the features that fire for each token that is a candidate."""
    model = base_model(ModelSource.open(model_path, OpenOptions()))
    samples: list[ShuffleFile] = []
    pending: list[_ScoredCandidates] = []
    pending_candidates = 0
    observed = []
    for scored in _score_candidates(model, template, chunk):
        if pending_candidates >= _CANDIDATES_PER_SAMPLE:
            samples.append(_write_sample(pending, template, f"{path}-{len(samples)}"))
            pending = []
            pending_candidates = 0
        pending.append(scored)
        pending_candidates += len(scored.pattern)
        observed.append(scored.observed)
    del model
    samples.append(_write_sample(pending, template, f"{path}-{len(samples)}"))
    return samples, template.firing_features(np.concatenate(observed))


def _score_candidates(
    model: BaseModel, template: RescalingTemplate, chunk: HeldoutChunk
) -> Iterator[_ScoredCandidates]:
    vocabulary = model.stored.vocabulary
    tokens = Tokens(chunk.words, chunk.starts_document, vocabulary.symbols, chunk.words)
    shares = word_shares(vocabulary.counts)
    events = model.read(tokens, model.start())
    for span, candidates in template.candidates(tokens, template.initial_state(bos=True), shares):
        model.probabilities(events.part(span), candidates)
        template.complete_patterns(candidates)
        lengths = np.diff(candidates.starts)
        is_counted = chunk.counted[span].repeat(lengths)
        is_observed = candidates.word == tokens.words[span].repeat(lengths)
        yield _ScoredCandidates(
            lengths[chunk.counted[span]],
            candidates.pattern[is_counted],
            candidates.probability[is_counted].astype(np.float32),
            candidates.pattern[is_counted & is_observed],
        )


def _write_sample(
    parts: list[_ScoredCandidates], template: RescalingTemplate, path: str
) -> ShuffleFile:
    patterns = pa.concat_arrays([from_numpy(part.pattern) for part in parts]).dictionary_encode()
    firing = template.firing_features(to_numpy(patterns.dictionary))
    lengths = np.concatenate([np.zeros(1, np.int64), *(part.lengths for part in parts)])
    probability = np.concatenate([part.probability for part in parts])
    tables = [
        {"start": lengths.cumsum(dtype=np.int64)},
        {"pattern": patterns.indices, "probability": probability},
        {str(table): features.copy() for table, features in enumerate(firing.T)},
    ]
    return ShuffleFile.write(path, tables)


@kernel(KernelUse.ON_DEMAND, reorder_sums=True)
def _add_expectations(
    sample: _CacheSample, factors: Floats, by_pattern: Floats, expected: Floats
) -> float:
    """Add to `expected`, and return Σ ln Z. `factors` holds exp(weight) for each feature.
    `by_pattern` is a buffer for each pattern's factor and its Σ q / Z, side by side."""
    # factor(pattern) = Π factors of its features
    for pattern in range(len(sample.firing)):
        factor = 1.0
        for table in range(sample.firing.shape[1]):
            factor *= factors[np.uint32(sample.firing[pattern, table])]
        by_pattern[2 * pattern] = factor
        by_pattern[2 * pattern + 1] = 0.0
    sum_log_z = 0.0
    for token in range(len(sample.starts) - 1):
        first = np.uint64(sample.starts[token])
        end = np.uint64(sample.starts[token + 1])
        # Z = (1 - Σ q(v)) + Σ q(v) · factor(v)
        mass_before = mass_after = 0.0
        for slot in range(first, end):
            probability = sample.probability[slot]
            mass_before += probability
            mass_after += probability * by_pattern[np.uint32(2 * sample.pattern[slot])]
        z = max(1.0 - mass_before, 0.0) + mass_after
        sum_log_z += np.log(z)
        inverse = 1 / z
        for slot in range(first, end):
            place = np.uint32(2 * sample.pattern[slot] + 1)
            by_pattern[place] += sample.probability[slot] * inverse
    # E(f) = Σ factor(pattern) · Σ q / Z, over the patterns in which f fires
    for pattern in range(len(sample.firing)):
        mass = by_pattern[2 * pattern] * by_pattern[2 * pattern + 1]
        for table in range(sample.firing.shape[1]):
            expected[np.uint32(sample.firing[pattern, table])] += mass
    return sum_log_z


def _sample_sums(source: _CacheSample | ShuffleFile, weights: Floats) -> Floats:
    """Return the features' expectations, followed by Σ ln Z."""
    sample = source if isinstance(source, _CacheSample) else _CacheSample.read(source)
    sums = np.zeros(len(weights) + 1)
    sums[-1] = _add_expectations(sample, np.exp(weights), np.empty(2 * len(sample.firing)), sums)
    return sums


def _initial_inverse_hessian(observed: IntRows, size: int, precision: float) -> InverseHessian:
    """At the optimum, the Hessian is about how often two features fire together in the text."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    starts = np.arange(0, observed.size + 1, observed.shape[1])
    shape = len(observed), size
    fired = sparse.csr_matrix((np.ones(observed.size), observed.ravel(), starts), shape)
    hessian = (fired.T @ fired + precision * sparse.identity(size)).tocsc()
    return splu(hessian, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve  # type: ignore[no-any-return]


def _minimise(
    group: PenaltyGroup, observed: IntRows, tokens: int, sums_at: Callable[[Floats], Floats]
) -> Floats:
    """Minimise Σ ln Z - weights · counts + |weights|² / (2 · sigma2) by L-BFGS."""
    _, sigma2 = group.penalty
    precision = 1 / sigma2
    counts = np.bincount(observed.ravel(), minlength=group.size)

    def evaluate(weights: Floats) -> tuple[float, Floats]:
        sums = sums_at(weights)
        objective = sums[-1] + dot(weights, 0.5 * precision * weights - counts)
        return objective, sums[:-1] - counts + precision * weights

    inverse_hessian = _initial_inverse_hessian(observed, group.size, precision)
    history: list[Floats] = []  # Each step is followed by the change in the gradient.
    weights = np.zeros(group.size)
    objective, gradient = evaluate(weights)
    for _ in range(_MAX_ITERATIONS):
        step = lbfgs_direction(history[-2 * _LBFGS_PAIRS :], -gradient, inverse_hessian)
        if not -dot(gradient, step) > _MIN_GAIN_PER_TOKEN * tokens:
            break
        step *= min(_MAX_STEP / np.abs(step).max(), 1)
        while True:
            new_objective, new_gradient = evaluate(weights + step)
            if new_objective <= objective:
                break
            step /= 2
        gradient_change = new_gradient - gradient
        if dot(step, gradient_change) > 0:
            history += [step, gradient_change]
        weights = weights + step
        objective = new_objective
        gradient = new_gradient
    return weights
