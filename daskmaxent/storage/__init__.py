"""Files and versioned folders, on a file system or an object store."""
