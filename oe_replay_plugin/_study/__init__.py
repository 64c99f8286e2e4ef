"""The paper's simulation study: `methods` to compare, `experiments` with them, and `figures`."""
