"""Ready-made models and the parts to build your own."""
