"""The parts of `benchmarks/real_animals.py`, and the scripts that tune the model's constants."""
