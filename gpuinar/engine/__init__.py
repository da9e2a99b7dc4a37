"""Runs searches on devices: a search asks for work, and the engine batches the requests of many."""
