"""The HDF5 formats."""
