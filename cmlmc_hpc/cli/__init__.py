"""The `cmlmc` program: one module per command."""
