"""Running models: the engine held open, starting states, results."""
