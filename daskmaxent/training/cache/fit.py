"""Fitting a second stage over a finished model, on text that the model has not seen.

Tasks score that text once, and keep each listed word's probability and pattern. The objective then
needs the model no more, so its cost does not grow with the corpus.
"""

import math
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from daskmaxent.features.template import PenaltyGroup, RescalingTemplate, word_shares
from daskmaxent.formats.compile_model import SINGLE
from daskmaxent.formats.open_model import OpenOptions
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.lm.loading import base_model
from daskmaxent.lm.maxent import MaxentModel
from daskmaxent.lm.source import ModelSource
from daskmaxent.optim.lbfgs import InverseHessian, dot, lbfgs_direction
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files
from daskmaxent.storage.arrow import from_numpy, to_numpy
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.vocabulary import UNKNOWN
from daskmaxent.training.heldout import USUAL_TOKENS, HeldoutChunk, compiled_for_tasks
from daskmaxent.util.array_types import Float32s, Floats, IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, kernel

_MOST_TOKENS, _USUAL_REACH, _REACHES_A_PASSAGE = 100_000, 500, 6
"""With a longer reach the shortlists are longer, and fewer tokens are used."""
_LISTED_A_SAMPLE = 600_000
"""At up to 100 bytes each while it is made, a sample then fits in the smallest task."""
_KEPT_SHARE = 0.3
"""Of the memory. Larger samples are read again in each iteration."""
_MOST_ITERATIONS, _MEMORY, _LONGEST_STEP = 100, 10, 2.0
_LEAST_GAIN = 1e-4
"""In nats a token."""


class _Sample(NamedTuple):
    """Of some of a passage's tokens."""

    starts: Longs
    pattern: Ints
    """By listed word, as is the next: a row of `firing`."""
    probability: Float32s
    firing: IntRows

    @classmethod
    def read(cls, file: ShuffleFile) -> "_Sample":
        starts, listed, firing = (file.piece(number).read().values() for number in range(3))
        return cls(*starts, *listed, np.stack(list(firing), axis=1))  # type: ignore[call-arg]


class _Listed(NamedTuple):
    """The shortlists of some counted tokens."""

    lengths: Longs
    pattern: Longs
    probability: Float32s
    own: Longs
    """The patterns of the tokens that are on their own shortlists."""


def _listed(
    model: MaxentModel, kind: RescalingTemplate, passage: HeldoutChunk
) -> Iterator[_Listed]:
    tokens = passage.tokens(model.stored.vocabulary)
    shares = word_shares(model.stored.vocabulary.counts)
    events = model.read(tokens, model.start())
    for some, listed in kind.candidates(tokens, kind.initial_state(bos=True), shares):
        model.probabilities(events.part(some), listed)
        kind.complete_patterns(listed)
        lengths = np.diff(listed.starts)
        kept = passage.counted[some].repeat(lengths)
        is_own = listed.word == tokens.words[some].repeat(lengths)
        yield _Listed(
            lengths[passage.counted[some]],
            listed.pattern[kept],
            listed.probability[kept].astype(np.float32),
            listed.pattern[kept & is_own],
        )


def _write_sample(parts: list[_Listed], kind: RescalingTemplate, path: str) -> ShuffleFile:
    numbered = pa.concat_arrays([from_numpy(part.pattern) for part in parts]).dictionary_encode()
    firing = kind.firing_features(to_numpy(numbered.dictionary))
    lengths = np.concatenate([np.zeros(1, np.int64), *(part.lengths for part in parts)])
    probability = np.concatenate([part.probability for part in parts])
    tables = [
        {"start": lengths.cumsum(dtype=np.int64)},
        {"pattern": numbered.indices, "probability": probability},
        {str(table): features.copy() for table, features in enumerate(firing.T)},
    ]
    return ShuffleFile.write(path, tables)


def _sample(
    model_path: str, kind: RescalingTemplate, passage: HeldoutChunk, path: str
) -> tuple[list[ShuffleFile], IntRows]:
    """With the features that fire for each token that is on its own shortlist."""
    samples: list[ShuffleFile] = []
    waiting: list[_Listed] = []
    own, size = [], 0
    for part in _listed(base_model(ModelSource.open(model_path, OpenOptions())), kind, passage):
        if size >= _LISTED_A_SAMPLE:
            samples.append(_write_sample(waiting, kind, f"{path}-{len(samples)}"))
            waiting, size = [], 0
        waiting.append(part)
        own.append(part.own)
        size += len(part.pattern)
    samples.append(_write_sample(waiting, kind, f"{path}-{len(samples)}"))
    return samples, kind.firing_features(np.concatenate(own))


@kernel(KernelUse(0), reorder_sums=True)
def _sum(sample: _Sample, factors: Floats, by_pattern: Floats, expected: Floats) -> float:
    """From the features' factors. Returns the sum of ln Z. `by_pattern` has a factor and an
    expectation for each, side by side."""
    for pattern in range(len(sample.firing)):
        factor = 1.0
        for table in range(sample.firing.shape[1]):
            factor *= factors[np.uint32(sample.firing[pattern, table])]
        by_pattern[2 * pattern], by_pattern[2 * pattern + 1] = factor, 0.0
    total = 0.0
    for token in range(len(sample.starts) - 1):
        first, end = np.uint64(sample.starts[token]), np.uint64(sample.starts[token + 1])
        before = after = 0.0
        for slot in range(first, end):
            before += sample.probability[slot]
            after += sample.probability[slot] * by_pattern[np.uint32(2 * sample.pattern[slot])]
        partition = max(1.0 - before, 0.0) + after
        total, share = total + np.log(partition), 1 / partition
        for slot in range(first, end):
            by_pattern[np.uint32(2 * sample.pattern[slot] + 1)] += sample.probability[slot] * share
    for pattern in range(len(sample.firing)):
        mass = by_pattern[2 * pattern] * by_pattern[2 * pattern + 1]
        for table in range(sample.firing.shape[1]):
            expected[np.uint32(sample.firing[pattern, table])] += mass
    return total


def _sums(source: _Sample | ShuffleFile, weights: Floats) -> Floats:
    """The expectations, and then the sum of ln Z."""
    sample = source if isinstance(source, _Sample) else _Sample.read(source)
    expected = np.zeros(len(weights) + 1)
    expected[-1] = _sum(sample, np.exp(weights), np.empty(2 * len(sample.firing)), expected)
    return expected


def fitted_reach(text: HeldoutChunk, reach: int) -> int:
    """No further than the text's longest document. Weights for what lies further back would stay
    0, and the others would raise those words as if they were recent."""
    bounds = np.concatenate([[0], np.flatnonzero(text.starts_document), [len(text.words)]])
    return min(reach, max(int(np.diff(bounds).max()), _USUAL_REACH))


def _chosen(text: HeldoutChunk, reach: int, predicts_unknown: bool) -> list[HeldoutChunk]:
    """Evenly spread."""
    wanted = _MOST_TOKENS / math.sqrt(reach / _USUAL_REACH)
    stride = max(round(min(len(text.words), _MOST_TOKENS) / wanted), 1)
    size = max(USUAL_TOKENS, _REACHES_A_PASSAGE * reach)
    counted = (text.counted | predicts_unknown) & (np.arange(len(text.words)) % stride == 0)
    passages = text._replace(counted=counted).cut(size)
    count = min(math.ceil(_MOST_TOKENS / size) + 1, len(passages))
    return [passages[number * len(passages) // count] for number in range(count)]


def _inverse(own: IntRows, size: int, precision: float) -> InverseHessian:
    """At the optimum, features fire together about as often as they do in the text."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    starts = np.arange(0, own.size + 1, own.shape[1])
    fired = sparse.csr_matrix((np.ones(own.size), own.ravel(), starts), (len(own), size))
    hessian = (fired.T @ fired + precision * sparse.identity(size)).tocsc()
    return splu(hessian, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve  # type: ignore[no-any-return]


def _minimise(
    group: PenaltyGroup, own: IntRows, tokens: int, sums_at: Callable[[Floats], Floats]
) -> Floats:
    """By L-BFGS."""
    precision, observed = 1 / group.penalty[1], np.bincount(own.ravel(), minlength=group.size)

    def evaluate(weights: Floats) -> tuple[float, Floats]:
        sums = sums_at(weights)
        objective = sums[-1] + dot(weights, 0.5 * precision * weights - observed)
        return objective, sums[:-1] - observed + precision * weights

    inverse, weights = _inverse(own, group.size, precision), np.zeros(group.size)
    remembered: list[Floats] = []
    objective, gradient = evaluate(weights)
    for _ in range(_MOST_ITERATIONS):
        step = lbfgs_direction(remembered[-2 * _MEMORY :], -gradient, inverse)
        if not -dot(gradient, step) > _LEAST_GAIN * tokens:
            break
        step *= min(_LONGEST_STEP / np.abs(step).max(), 1)
        while not (reached := evaluate(weights + step))[0] <= objective:
            step /= 2
        if dot(step, change := reached[1] - gradient) > 0:
            remembered += [step, change]
        weights, (objective, gradient) = weights + step, reached
    return weights


def fit_stage(
    kind: RescalingTemplate, model: StoredModel, text: HeldoutChunk, runtime: Runtime, scratch: str
) -> tuple[Floats, int]:
    """The weights, and the number of tokens that they were fitted on."""
    words, reach = model.vocabulary, kind.lookback or 0
    passages = _chosen(text, reach, bool(words.counts[UNKNOWN]) and not model.drop_unknown)
    counts = [int(each.counted.sum()) for each in passages]
    with compiled_for_tasks(model, SINGLE, runtime, scratch) as model_path:
        paths = (files.join(scratch, f"sample-{number}") for number in range(len(passages)))
        arguments = ((model_path, kind, *each) for each in zip(passages, paths, strict=True))
        by_passage, own = zip(*runtime.map(_sample, arguments), strict=True)
    samples = [sample for of_passage in by_passage for sample in of_passage]
    sources: list[object] = list(samples)
    size = sum(each.offsets[-1] for each in samples)
    if size < _KEPT_SHARE * runtime.task_bytes * runtime.threads:
        sources = runtime.persist(_Sample.read, [(each,) for each in samples])

    def sums_at(weights: Floats) -> Floats:
        return runtime.reduce(_sums, [(each, weights) for each in sources], np.add)

    import_module("scipy.sparse.linalg")  # The limit holds only for libraries that are loaded.
    with threadpool_limits(1):  # Threads would add in any order.
        return _minimise(kind.group, np.concatenate(own), sum(counts), sums_at), sum(counts)
