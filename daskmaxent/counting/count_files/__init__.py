"""Count files in place of text: their lines as rows, and reconciling the orders in each shard."""
