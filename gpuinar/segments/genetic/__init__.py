"""The paper's island genetic algorithm."""
