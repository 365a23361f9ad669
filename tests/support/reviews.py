"""Reviews without a running site."""

from hushsum_agent.owner.site_file import SiteSettings, SiteTable
from hushsum_agent.run.served_table import ServedTable
from hushsum_core.methods.party import Solution
from hushsum_core.models.results import Fit

CONVERGED = Fit(Solution(None, True, 0, []))


def loader(source, policy, data=None, tasks=None):
    """What `Reviewer.review` is given. Each task that it loads is added to `tasks`."""
    table = ServedTable(source, SiteSettings(data=data or SiteTable(), policy=policy), "north")

    def load(study):
        task = table.new_task()
        if tasks is not None:
            tasks.append(task)
        return table._load(study, task)

    return load
