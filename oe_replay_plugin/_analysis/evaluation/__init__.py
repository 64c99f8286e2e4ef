"""How a model does on a recording, beside its rivals."""
