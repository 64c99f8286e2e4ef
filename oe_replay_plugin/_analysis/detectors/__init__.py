"""The causal detectors that the model is compared with."""
