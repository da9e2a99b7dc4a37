"""Every number that steers the hybrid search, with its reason. None of them changes the criterion.

A *regret* is how much worse than the best segmentation the best one through a given stretch is. Margins are
regrets in units of *noise*: the best segmentation's half-deviance over what the dispersion predicts, and at
least 1. A wider margin reaches the optimum more often and costs more fits; benchmarks/optimum.py shows both.
"""

# The first models

# The shortest window, in shortest segments. At half overlap, one then holds most of any admissible segment.
FIRST_WINDOW = 1.6
# Windows shorter than this many shortest segments keep the lowest order: they have few to choose from.
ORDERED_WINDOW = 3

# The scan

# The models that compete at any one place. The best path needs at most 30 of them in a block of 256 rows.
SLOTS = 64
# A model may stray from its own stretch by this share of its length, and always by this many rows.
# Farther away, the window of twice the length serves better.
REACH, LEAST_REACH = 0.5, 24
# Fits of one order whose ends agree to about 1 / 2**LIKENESS of their length are one model to a scan.
LIKENESS = 4
# A model that no scan has seen calls for another scan if its regret is below this.
RESCAN = 3.0
# So does a best path that has fallen this far below the last scan's, for each segment: the regrets are stale.
STALE = 0.25
# A longer series always has a near miss somewhere, so it is scanned again only after a gain this large.
LONG_SERIES, LONG_GAIN = 10_000, 0.01

# What is refitted. A scan holds parameters fixed, so it overprices a stretch that no model was fitted on.

# A model, on the stretch where it serves best. A window's parameters may be far from that stretch's own.
DETOUR = 12.0
# The segments beside that stretch. They keep most of their rows, so a refit gains less.
NEIGHBOUR = 8.0
# Both sides of a change at another position. Only a few rows change sides.
SHIFT = 3.0
# Up to this length a refit gains more than any margin allows for, so both ends move by up to SMALL_SHIFT.
SHORT_SEGMENT, SMALL_SHIFT = 40, 2
# The rows that a round may refit on such grounds: this many passes over the series, and a constant. It keeps
# the cost linear where the likelihood is flat, and is spent on the least regrets.
REFIT_PASSES, REFIT_ROWS = 8, 40_000
# Fits that only rank segments stop this many times sooner, which leaves an error of about 1e-4.
LENIENCY = 30.0

# Orders

# A stretch with less regret has every order screened by a score test.
SCREEN = 3.0
# Beyond this regret, one stretch is screened for all that are like it.
SCREEN_ALIKE = 0.5
# The rows that a round may screen, as for refits.
SCREEN_PASSES, SCREEN_ROWS = 2, 8_000
# The test's quadratic may be wrong by this share of the change that it predicts, and this much besides.
SCREEN_ERROR, SCREEN_SLACK = 0.4, 0.5
# Of the orders that could then win, this many are fitted. The winner is screened in its turn.
ORDERS_TRIED = 3

# Rough stretches

# Where the half-deviance is this many times what the dispersion predicts, chance fits win: no margin holds.
ROUGH = 4.0
# There, every start within this many rows is tried, with this many of the shortest lengths,
# at the lowest order and the highest.
ROUGH_REACH, ROUGH_LENGTHS = 20, 16
# Only the roughest segments, up to this many rows: each row costs some thirty fits.
ROUGH_ROWS = 2_048
# The pass is repeated while it improves the path, up to this many times.
ROUGH_PASSES = 3

# Limits

# Fitted segments are laid end to end in paths of up to this many more segments than the best has.
# The scan finds larger gains in number, for which its tangent to log m is close enough.
MORE_SEGMENTS = 6
# Near misses are followed for this many rounds without an improvement. Where the noise is large, there are
# more of them than the pool can remember, and they would never run out.
PATIENCE = 4
# A guard. Searches take about 6 rounds, and rough ones up to 100.
MAX_ROUNDS = 256
SETTLED = "settled: no nearby segmentation scores better"

# A long series, in pieces

# The most rows in a piece, and those that it shares with the next. Shorter pieces cost as much a row.
PIECE, OVERLAP = 2**14, 2**10
# A change between pieces is refitted at so many places, if they lose by less than this before the refit.
JOIN_PLACES, JOIN_SHIFT = 4, 1.0
# A merger that loses by less than this at its parts' highest order is tried at every order.
JOIN_MERGE = 10.0
# The test for faint changes sums the scores of a segment's lags, and of so many more, over blocks of rows.
FURTHER_LAGS, LEAST_BLOCK, MOST_BLOCKS = 2, 256, 1024
# It proposes changes at this share of their price, since a block's edge is not their best place.
FAINT_PRICE = 0.8
# Under drift, changes move together. Three segments are tested as one if that loses fewer log n than this.
WEAK = 30.0
