"""The numbers that steer the default fit, each with its reason. The paper's own are in ``criterion``.

Those of the search for the paper's segments are in ``segments.recombination.margins``. Tolerances that change
only how long a fit takes stay beside their loops.
"""

# ---- Noise

# Noise fades within this share of the series; what lasts longer is the level's. With slower lags a boom is
# drawn as a flat line. However short the series, the lags may sum to the second number.
NOISE_SPAN, LEAST_LAG_CEILING = 1 / 50, 0.3
# The paper's segments estimate their lags from fewer rows, so they may pass that ceiling by this much.
SEGMENT_LAG_SLACK = 0.1
LEVEL_TOLERANCE = 0.03  # a fitted level that misses its counts' total by more is corrected before it is shown
# Lags that sum to more than this make waves of their own, so a season must then show so many cycles.
WAVY_LAGS, SURE_CYCLES = 0.9, 4

# ---- What a course costs, in the MDL's units

# Having slopes at all. The first slope then costs nearly as much as a step, so flat series stay flat.
SLOPES_LENGTH = 3.5
# Each change of a course that has slopes must also name its kind, one of five.
KIND_LENGTH = 1.6
# The places of m steps need no order, which saves log m!. A course without slopes gets this share of that:
# with none, faint steps are drawn as ramps, and with all of it, real trends are drawn as stairs.
ORDER_SAVING = 0.5
# A jump in logarithms below this costs more if a new slope starts with it, or a curve would become a saw.
CLEAR_JUMP = 0.4
# Each count in a run of spikes, beside log n for the run. Noise then makes one spike in about 70 series.
SPIKE_COST = 2.5
# Where the means hardly vary, a dispersion and a kappa fit equally well. Real counts have the longer upper
# tail of the negative binomial, so it is favoured by this much.
KAPPA_HEAD_START = 0.5
# A reading whose MDL is within this of the answer's is reported as a rival: odds of about 150 to 1.
RIVAL_MARGIN = 5.0

# ---- The grade

# Against drift, a change pays log n for its place, and this much more if it has neither a step nor a bend, a
# step, a bend, or both. Then about one random walk in twenty has a firm change.
FIRM_PRICES = (0.0, 0.5, 0.0, 2.0)
CURVE_VARIANCES = (1.0, 1.0)  # in logarithms, of a parabola and of straight growth, which are no changes
LARGEST_SPARSE_STEP = 8.0  # a step from a level of under one count is weighed as if it were no larger

# ---- Forecasts

UNSEEN_STEP = 0.3  # half a step of this size, in logarithms, is allowed for beside those that were seen
LEAST_DRIFT_CHANCE = 0.25  # steady series stay below this, and keep the fit's means; 0.5 more gives drift all
# A drifting slope runs away in series that swing and return, as epidemics do. So drift moves the fit's mean
# by at most the first factor, and spreads it by at most the second times what the history's rates have moved.
LARGEST_CORRECTION, LARGEST_DRIFT = 2.0, 0.8

# ---- Spikes

LONGEST_SPIKE = 1 / 40  # as a share of the series; a longer run is a level of its own
MOST_SPIKES = 0.125  # as a share of the series; what happens more often is its own pattern or noise
SPIKE_SHOULDER = 0.2  # a run that is too long first loses the counts below this share of its mean surprise
SUSPECT_SQUARE = 25.0  # a larger squared residual is left out of the variance by which it is judged
LEAST_SPIKE_MEAN = 0.5  # a lone count among zeros makes a mean of about this, so it is no surprise

# ---- The search for the course

# A fit starts from equal pieces, so that no shift is taken for noise or for a season: their usual and their
# least number of rows, and the least and greatest number of pieces.
FIRST_PIECE, SHORTEST_FIRST_PIECE, FEWEST_FIRST_PIECES, MOST_FIRST_PIECES = 120, 24, 4, 1024
LONG = 2**14  # a series of more positions is padded less, restarts less and settles less exactly
EVERY_PLACE = 300  # in a shorter series every place is a candidate, which steadies the answer
NUDGES = (1, 2, 4, 9)  # the distances by which one pass may move a change; later passes reach the rest
BEAM_WIDTH = 10  # the hypotheses kept for each kind of start; the time grows with its square
LEAST_SEGMENT_TOTAL = 6.0  # a segment is weighed as if it expected this many counts, or zeros would weigh 0
# Restarts look for changes that the lags have hidden. Lags that sum to less than these hide none; hide few;
# and leave a long series' first run sound.
FAINT_LAGS, MILD_LAGS, STRONG_LAGS = 0.05, 0.2, 0.8
NEAR_LAGS = 7  # more than faint weight beyond these makes a moving average, which hides steps too
# The paper's segments leave less noise than shared lags do, and a search at the larger dispersion would miss
# changes. So the first assumes a share of it: less by the chi-square of two missed changes, within bounds.
MISSED_CHI_SQUARE, DISPERSION_SHARES = 60.0, (0.88, 0.95)

# ---- Seasons

FEWEST_CYCLES = 1.5  # a calendar's season needs more cycles than this to be told from a change of level
SLOW_CYCLES = 8  # seen fewer times than this, a wave and a few steps can stand in for each other
FEWEST_FOUND_CYCLES = 2.7  # a period that is read from the data must also be measured
FEWEST_SEASONAL_COUNTS = 16  # above zero; fewer show no spectrum
LINE_STRENGTH = 1.7  # over the spectrum's background, in units of log n. Noise reaches 1; the MDL asks 2.
MOST_FOUND_PERIODS = 3  # as many as a day, a week and a year
PERIOD_ROUNDING = 3.0  # a round period needs no digits, so it is taken unless it loses this much likelihood

# ---- The calendar

NEIGHBOURING_WEEKS = 3  # a special day is compared with so many like days on either side
DISTANT_WEEKS = 9  # the same, near a holiday whose effect lasts for weeks
LEVEL_SPREADS, FADING_SPREADS = (3, 5, 7, 10, 14, 17, 21, 25, 28, 29, 30, 35), (7, 14, 21, 28)  # in days
# Such an effect must be this large in logarithms, and so many times the median of other stretches as long.
LEAST_SPREAD, SPREAD_STRENGTH = 0.1, 6.0
SHARP_RATIO = 2.0  # over the steps on either side, by which a time of day earns an effect of its own
FEWEST_MONTHS = 5  # fewer show nothing of the day of the month
MOST_DAY_EFFECTS = 48  # a country's holidays with their neighbours; more would only slow the fit
LEAST_DAY_EFFECT = 0.04  # of a day of the month, in logarithms; large counts make any slighter one pay
CLOSED_HOLIDAY_TOTAL = 10.0  # a holiday's zeros are a closure if so many counts were usual: chance is e^-10
CLOSED_PHASE_TOTAL = 6  # a weekday's or an hour's are, if nearly every open one has so many in all
RARELY_OPEN = 0.02  # a closed time may have counts this often, from late entries and the like
FEWEST_PATTERN_CYCLES = 4  # on each side of a change in the weekly or daily pattern, to show its spread
# The pattern has changed if some phase's share moves by the first ratio for good, and by the second within
# so many cycles. Large counts would make any slow drift in it significant.
LASTING_SHIFT, SUDDEN_SHIFT, SUDDEN_CYCLES = 1.3, 1.25, 6
