"""The default model's compiled part: pure functions of one padded series, run for a batch by ``rounds``."""
