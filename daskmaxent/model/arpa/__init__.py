"""Somebody's ARPA file as a model, in bounded memory."""
