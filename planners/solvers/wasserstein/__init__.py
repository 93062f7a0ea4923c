"""The default route for Wasserstein sets: local ascent, then a global proof."""
