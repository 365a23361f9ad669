"""Run one agent inside an asyncio application, and test it against a local cluster."""

import asyncio
from pathlib import Path

import pandas as pd

import hushsum

DATA = Path(__file__).parent / "data"


async def application(study: Path, key: Path) -> hushsum.Result:
    """Your own code. In production, the study and the key are the real ones."""
    table = pd.read_csv(DATA / "synthetic_north.csv")
    policy = hushsum.Policy(min_rows=50, allow_columns=["pressure", "age", "dose"])
    return await hushsum.run_agent(study, key, data=table, policy=policy)


# None leaves north's part to the application.
parties = {
    "north": None,
    "south": DATA / "synthetic_south.csv",
    "east": DATA / "synthetic_east.csv",
}
with hushsum.local_cluster(parties, "pressure ~ age + dose") as cluster:
    ours = asyncio.run(application(cluster.study, cluster.keys["north"]))
    assert (ours.x == cluster.result(timeout=60).x).all()
print(ours)
