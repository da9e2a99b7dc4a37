"""A fit's result: its data, its words, its tables, its pictures and its stored form."""
