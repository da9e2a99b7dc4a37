"""Step 4: from cells to clean counts."""
