"""Users' files to sentences and word ids.

`read_blocks` does the sequential part in the calling process, and raises every input error.
`tokenize` turns each block into ids, wherever it is sent. docs/input.md states the rules.
"""

from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.corpus.columns import topic_key
from daskmaxent.corpus.locations import Paths
from daskmaxent.corpus.reading import read_blocks
from daskmaxent.corpus.small_files import read_text
from daskmaxent.corpus.tokens import TokenBlock, tokenize
from daskmaxent.corpus.words import WordRules
from daskmaxent.read_options import ReadOptions

__all__ = [
    "Paths",
    "ReadOptions",
    "TextBlock",
    "TokenBlock",
    "WordRules",
    "read_blocks",
    "read_text",
    "tokenize",
    "topic_key",
]
