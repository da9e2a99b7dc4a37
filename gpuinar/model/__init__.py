"""The model and its criterion. Arrays only."""
