"""What is done to the LFP before the oscillators explain it: (L1) to (L5) of docs/model.md."""
