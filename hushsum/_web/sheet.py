"""The owner's sheet: what waits for a decision, as one page to print or to pass on."""

from collections.abc import Sequence

from hushsum._web.pages import render_page
from hushsum_agent.owner.approvals import LOOK_CLOSELY, Approval


def render_sheet(waiting: Sequence[Approval]) -> str:
    return render_page("sheet.html", waiting=waiting, alarming=LOOK_CLOSELY)
