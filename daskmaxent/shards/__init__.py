"""Counting a corpus into Parquet partitions of histories, sharded by their last word."""
