"""Step 2: from a grid to a table, and the roles of its columns."""
