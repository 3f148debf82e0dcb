"""The convergence test before a long job."""
