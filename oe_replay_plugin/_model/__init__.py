"""The track, the mark intensity, the oscillators and the model file."""
