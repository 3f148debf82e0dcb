"""Batches and seeds, and running them in process or over MPI."""
