"""Which effects a curve supports, and what they leave of its value."""
