"""The commands that give words: `predict` and `sample`."""

from typing import Annotated

from daskmaxent.cli.commands import Argument, AsJson, ModelPath, print_json
from daskmaxent.cli.score import open_source
from daskmaxent.lm.loading import language_model
from daskmaxent.options import ArpaTextOptions, TopicOption
from daskmaxent.tasks.predict.next_words import Predictor
from daskmaxent.tasks.sample import SampleOptions, sample_sentences
from daskmaxent.tasks.unknown_words import warn_of_unknown_context
from daskmaxent.util.option_spec import Option, whole_number

_PREFIX = Option("List only the whole words that begin with these letters [none].", "LETTERS")


def predict(
    model: ModelPath,
    text_options: ArpaTextOptions,
    context: Annotated[str, Argument("[CONTEXT]")] = "",
    prefix: Annotated[str | None, _PREFIX] = None,
    topic: TopicOption = None,
    top: Annotated[int, Option("How many words to list [10].", "K", whole_number(1))] = 10,
    as_json: AsJson = False,
) -> None:
    """Print the likeliest next words, each with a tab and its probability (not a logarithm).

    MODEL is as for `eval`. CONTEXT is the document so far, as one argument, in which a line break
    ends a sentence. Without it, the words are those that begin a document. A model of subwords or
    characters lists tokens, unless --prefix is given, even an empty one.
    """
    lm = language_model(open_source(model, text_options))
    words = Predictor(lm).predict(context, prefix, topic, top)
    warn_of_unknown_context(lm, context, "the history")
    if as_json:
        print_json([{"word": word, "probability": probability} for word, probability in words])
        return
    for word, probability in words:
        print(f"{word}\t{probability:.6g}")


def sample(model: ModelPath, options: SampleOptions, text_options: ArpaTextOptions) -> None:
    """Print random sentences, one on each line, like SRILM's ngram -gen.

    MODEL is as for `eval`. The sentences are independent, and one may be empty or have <unk>.
    """
    lm = language_model(open_source(model, text_options))
    for sentences in sample_sentences(lm, options):
        print("\n".join(sentences))
