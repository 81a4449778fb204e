"""The current-clamp experiment: its `protocol`, the spike `train` that it gives, and the two measures of it."""
