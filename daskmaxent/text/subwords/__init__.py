"""Tokenisers, which cut raw text into characters or subword pieces in place of words.

`base.py` says what a tokeniser does, and has the one for characters. `sentence_piece.py` and
`hugging_face.py` wrap the two libraries. `storing.py` reads and stores their files.
"""
