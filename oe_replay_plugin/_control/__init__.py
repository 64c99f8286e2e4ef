"""Events from probabilities, and stimuli from events."""
