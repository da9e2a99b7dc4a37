"""What users keep: saved results and CSV files."""
