"""Count files: their lines as rows, reconciling the orders in each shard, and writing one."""
