"""Every limit on what users, peers and strangers may give, in one place.

Input past a limit gets a quick refusal. The line above each one says what it counts, and sizes are
in bytes. Timers are in `protocol/timeouts.py`, or beside the code that waits.
"""

from hushsum_core.errors import InputError

# Parties
MAX_PARTIES = 1_000
# Edges of the graph
MAX_EDGES = 20_000
# Edge sets in a periodic list
MAX_PERIOD = 1_000
# Smallest `edge_prob`
MIN_EDGE_PROB = 0.01
# Unknowns of your own objective
MAX_DIMENSION = 4_000_000
# Axes of an array in a program's `sum`
MAX_AXES = 16
# Numbers for one receiver in a program's `exchange`
MAX_EXCHANGED = 250_000  # Half a link's window, since all send before any receives.
# Agents times rows times unknowns in a demo
MAX_DEMO_NUMBERS = 2**28
# Rounds, unless `rounds` is set
MAX_ROUNDS = 200_000
# Restarts of a party without progress
MAX_IDLE_STARTS = 20

# Columns of a regression, with categories expanded
MAX_COLUMNS = 2_000  # Far fewer than unknowns, since standard errors need the whole Hessian.
# Columns for which a result keeps the covariance matrix
MAX_COVARIANCE_COLUMNS = 300
# Levels of a category
MAX_LEVELS = 1_000
# Factors in one interaction
MAX_INTERACTION = 8
# Columns of a spline
MAX_KNOTS = 50
# Contrasts of one model
MAX_CONTRASTS = 30
# Groups of a description
MAX_GROUPS = 100
# Times of a survival curve
MAX_TIMES = 1_000
# Cells of a description
MAX_CELLS = 20_000  # Its columns and their levels, or its times, by its groups.
# An owner's `min_count`
MAX_MIN_COUNT = 1_000

# Characters in a name
MAX_NAME_CHARS = 200
# Characters in a formula
MAX_FORMULA_CHARS = 50_000
# Nested parentheses in a formula
MAX_NESTING = 30
# Products in expanding a formula
MAX_PRODUCTS = 100_000
# Tokens in one expression
MAX_EXPRESSION_TOKENS = 5_000
# Depth of one expression
MAX_EXPRESSION_DEPTH = 60
# Size of an exponent
MAX_EXPONENT = 100

# A plan file
MAX_PLAN_BYTES = 2**17
# Steps of a plan
MAX_STEPS = 200
# Its variables
MAX_VARIABLES = 500
# Its cohort's criteria
MAX_CRITERIA = 50
# Characters in its purpose
MAX_PURPOSE_CHARS = 2_000

# Rows of a worksheet
MAX_SHEET_ROWS = 2**20
# Unpacked size of a compressed table
MAX_UNPACKED_BYTES = 2**33
# Its ratio to the packed size
MAX_UNPACKED_RATIO = 200
# Size from which that ratio applies
FREELY_UNPACKED_BYTES = 2**27
# A study file or an edge list
MAX_STUDY_BYTES = 4 * 2**20
# Both together on Kubernetes
MAX_CONFIG_MAP_BYTES = 2**20
# Depth of a TOML file
MAX_TOML_DEPTH = 16

# A request to a standing study
MAX_REQUEST_BYTES = 2**18
# Its result
MAX_RESULT_BYTES = 2**28
# Requests that wait for one owner
MAX_WAITING = 100
# Connections of one analyst
MAX_ANALYST_CONNECTIONS = 32

# A message between agents
MAX_MESSAGE_BYTES = 2 * 8 * MAX_DIMENSION + 2**20  # The largest y and s, and headroom.
# A message to or from the coordinator
MAX_CONTROL_BYTES = 4 * 2**20
# The first such message
MAX_JOIN_BYTES = 2**20
# Items of one list in a message
MAX_ITEMS = 2**14
# A line from an ssh host
MAX_SSH_LINE_BYTES = 2**30
# Unacknowledged messages on a link
LINK_WINDOW_MESSAGES = 256
# Their size, unless there are only two
LINK_WINDOW_BYTES = 4 * 2**20
# Parcels that a carrier holds for one link
MAX_CARRIED_PARCELS = 4_096
# Their size, unless there is only one
MAX_CARRIED_BYTES = 32 * 2**20
# A parcel's carriers, plus twice the silent links that it has met
MAX_TRAIL = 2_048
# Carriers of one link that are named
MAX_NAMED_CARRIERS = 20
# Carried links that are reported
MAX_DETOURS = 100
# Relayed streams between two members, analysts' connections aside
MAX_STREAMS = 4  # A redial overlaps the stream that it replaces.
# Unproven callers at a coordinator or relay, beyond the study's needs
SPARE_CALLERS = 128
# Connections to the live page
MAX_PAGE_CALLERS = 64
# A request for that page
MAX_PAGE_REQUEST_BYTES = 2**15  # Room for the cookies that other programs on localhost have set.
# Pieces in which it may arrive
MAX_PAGE_READS = 64


def require_within(count: int, limit: int, what: str, advice: str) -> None:
    if count > limit:
        message = f"{count:,} {what} is over the limit of {limit:,}. {advice}"
        raise InputError(message, public=f"it is over the limit of {limit:,} {what}")
