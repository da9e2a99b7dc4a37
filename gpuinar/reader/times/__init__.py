"""Step 3: from time columns to an index."""
