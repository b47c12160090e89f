"""Which effects of the instrument a curve supports, and what they leave of the value."""
