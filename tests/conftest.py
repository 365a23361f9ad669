import gc
import os

# Before NumPy loads: the tests already run side by side.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# Relays on loopback must not be dialled through a proxy of the machine that runs the tests.
os.environ["no_proxy"] = "*"

# The test libraries are many objects, which each full collection would search.
gc.set_threshold(50_000)
