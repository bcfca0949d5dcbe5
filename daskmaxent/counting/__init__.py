"""Text to Parquet shards of histories, with a file for each stage."""
