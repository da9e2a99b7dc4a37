"""The default model: a course of steps and bends, with shared terms, a variance and spikes."""
