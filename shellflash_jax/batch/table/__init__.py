"""The model's curves, tabulated where a batch needs them."""
