"""An instrument's effects, from shots of a reference."""
