"""The machine around a run: SLURM job scripts, and checks of the installation."""
