"""Continuation multilevel Monte Carlo for random PDEs and SDEs."""
