"""Fitting the cache's weights over a finished base model q, on text that q has not seen.

The cache changes a token's log probability by an amount that `lm/kernels/cache_sums.py` defines:

    ln factor(the token) - Σ sign · ln(1 + Σ mass · (factor(pattern) - 1))

A factor is exp(the sum of the weights that fire for a pattern). Tasks score the text once, and keep
the signs, masses and patterns in *samples*. L-BFGS then maximises the exact likelihood on those, so
its cost does not grow with the corpus.
"""

import math
from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from daskmaxent.features.template import PenaltyGroup, RescalingTemplate
from daskmaxent.formats.compile_model import SINGLE_BITS
from daskmaxent.formats.open_model import OpenOptions
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.lm.kernels.cache_sums import CacheSums
from daskmaxent.lm.loading import feature_model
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
_TERMS_PER_SAMPLE = 600_000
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
    """Where each sum's terms begin."""
    signs: Float32s
    pattern: Ints
    """Each term's row of `firing`."""
    mass: Float32s
    firing: IntRows
    """For each distinct pattern, the feature that fires in each of the cache's tables."""

    @classmethod
    def read(cls, file: ShuffleFile) -> "_CacheSample":
        sums, terms, by_table = (file.piece(number).read() for number in range(3))
        starts = np.append(0, sums["length"].cumsum())
        firing = np.stack(list(by_table.values()), axis=1)
        return cls(starts, sums["sign"], terms["pattern"], terms["mass"], firing)


def fit_cache(
    template: RescalingTemplate,
    base: StoredModel,
    text: HeldoutChunk,
    is_factored: bool,
    runtime: Runtime,
    scratch: str,
) -> tuple[Floats, int]:
    """Return the weights, and the number of tokens that they were fitted on."""
    predicts_unknown = bool(base.vocabulary.counts[UNKNOWN]) and not base.drop_unknown
    chunks = _choose_chunks(text, template.lookback or 0, predicts_unknown)
    tokens = sum(int(chunk.counted.sum()) for chunk in chunks)
    with compiled_for_tasks(base, SINGLE_BITS, runtime, scratch) as model_path:
        arguments = (
            (model_path, template, is_factored, chunk, files.join(scratch, f"sample-{number}"))
            for number, chunk in enumerate(chunks)
        )
        files_by_chunk, observed = zip(*runtime.map(_sample_chunk, arguments), strict=True)
    sources: list[object] = list(files_by_chunk)
    sample_bytes = sum(file.offsets[-1] for chunk_files in files_by_chunk for file in chunk_files)
    if sample_bytes < _MAX_MEMORY_SHARE * runtime.task_bytes * runtime.threads:
        sources = runtime.persist(_read_samples, [(source,) for source in sources])

    def sums_at(weights: Floats) -> Floats:
        return runtime.reduce(_chunk_sums, [(source, weights) for source in sources], np.add)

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
    model_path: str, template: RescalingTemplate, is_factored: bool, chunk: HeldoutChunk, path: str
) -> tuple[list[ShuffleFile], IntRows]:
    """Return the samples' files, and the features that fire for each token that is a candidate."""
    new_cache = template.terms(np.zeros(template.group.size), is_factored)
    model = feature_model(ModelSource.open(model_path, OpenOptions()), new_cache)
    tokens = Tokens(
        chunk.words, chunk.starts_document, model.stored.vocabulary.symbols, chunk.words
    )
    samples: list[ShuffleFile] = []
    pending: list[CacheSums] = []
    pending_terms = 0
    observed = []
    for sums in model.cache_sums(tokens, chunk.counted):
        if pending_terms >= _TERMS_PER_SAMPLE:
            samples.append(_write_sample(pending, template, f"{path}-{len(samples)}"))
            pending = []
            pending_terms = 0
        pending.append(sums)
        pending_terms += len(sums.patterns)
        observed.append(sums.observed)
    del model
    samples.append(_write_sample(pending, template, f"{path}-{len(samples)}"))
    return samples, template.firing_features(np.concatenate(observed))


def _write_sample(parts: list[CacheSums], template: RescalingTemplate, path: str) -> ShuffleFile:
    patterns = pa.concat_arrays([from_numpy(part.patterns) for part in parts]).dictionary_encode()
    firing = template.firing_features(to_numpy(patterns.dictionary))
    lengths = np.concatenate([part.lengths for part in parts])
    signs = np.concatenate([part.signs for part in parts])
    masses = np.concatenate([part.masses for part in parts])
    tables = [
        {"length": lengths, "sign": signs},
        {"pattern": patterns.indices, "mass": masses},
        {str(table): features.copy() for table, features in enumerate(firing.T)},
    ]
    return ShuffleFile.write(path, tables)


@kernel(KernelUse.ON_DEMAND, reorder_sums=True)
def _add_expectations(
    sample: _CacheSample, factors: Floats, by_pattern: Floats, expected: Floats
) -> float:
    """Return Σ sign · ln Z over the sums Z, and add its gradient to `expected`.

    `factors` holds exp(weight) for each feature. `by_pattern` is a buffer for each pattern's factor
    and its Σ sign · mass / Z, side by side.
    """
    # factor(pattern) = Π factors of its features
    for pattern in range(len(sample.firing)):
        factor = 1.0
        for table in range(sample.firing.shape[1]):
            factor *= factors[np.uint32(sample.firing[pattern, table])]
        by_pattern[2 * pattern] = factor
        by_pattern[2 * pattern + 1] = 0.0
    sum_log_z = 0.0
    for index, sign in enumerate(sample.signs):
        first = np.uint64(sample.starts[index])
        end = np.uint64(sample.starts[index + 1])
        # Z = (1 - Σ mass) + Σ mass · factor
        mass_before = mass_after = 0.0
        for term in range(first, end):
            mass_before += sample.mass[term]
            mass_after += sample.mass[term] * by_pattern[np.uint32(2 * sample.pattern[term])]
        z = max(1.0 - mass_before, 0.0) + mass_after
        sum_log_z += sign * np.log(z)
        scale = sign / z
        for term in range(first, end):
            by_pattern[np.uint32(2 * sample.pattern[term] + 1)] += sample.mass[term] * scale
    # E(f) = Σ factor(pattern) · Σ sign · mass / Z, over the patterns in which f fires
    for pattern in range(len(sample.firing)):
        mass = by_pattern[2 * pattern] * by_pattern[2 * pattern + 1]
        for table in range(sample.firing.shape[1]):
            expected[np.uint32(sample.firing[pattern, table])] += mass
    return sum_log_z


def _read_samples(sample_files: list[ShuffleFile]) -> list[_CacheSample]:
    return [_CacheSample.read(file) for file in sample_files]


def _chunk_sums(sources: list[_CacheSample] | list[ShuffleFile], weights: Floats) -> Floats:
    """Return the features' expectations, followed by Σ sign · ln Z."""
    factors = np.exp(weights)
    sums = np.zeros(len(weights) + 1)
    for source in sources:
        sample = source if isinstance(source, _CacheSample) else _CacheSample.read(source)
        sums[-1] += _add_expectations(sample, factors, np.empty(2 * len(sample.firing)), sums)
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
    """Minimise Σ sign · ln Z - weights · counts + |weights|² / (2 · sigma2) by L-BFGS."""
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
