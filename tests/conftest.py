import os

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")

os.environ.update(
    OMPI_ALLOW_RUN_AS_ROOT="1",
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1",
    OMPI_MCA_rmaps_base_oversubscribe="1",
    PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe",
    # Open MPI otherwise probes for networks at each start, and waits a second at each failure.
    OMPI_MCA_pml="ob1",
    OMPI_MCA_btl="^ofi,openib,tcp,uct",
    OMPI_MCA_odls_base_sigkill_timeout="0",
)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # the tests start hundreds of processes
