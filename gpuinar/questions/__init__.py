"""The verbs. Each question has its own answer, words and picture."""
