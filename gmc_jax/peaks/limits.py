"""How long a search for modes goes on, and what it takes for a mode."""

POOL = 256
# Ordinary coordinates start within these multiples of their usual range: at first, and later.
REACHES = (1, 1, 2.5), (1, 2.5, 6)
# So many climbs find nearly every peak that draws a tenth of them; more if there is any rival.
FEWEST_CLIMBS, FEWEST_WITH_RIVALS, MOST_CLIMBS = 32, 96, 1024
# Once a peak has been reached so often, one with as large a basin is missed once in 2¹⁶ searches,
# which is rare even among thousands of data sets.
ENOUGH_VISITS = 16
# With fewer it may well have been: if the search chose its own length, and if it was given one.
FEW_VISITS, LONE = 5, 2
# That is asked only of peaks whose log mass is less than this below the best.
MAJOR = 4.0

# A place matters if its log mass is less than this below the best.
DEPTH = 10.0
# A chain crosses a valley of this depth by itself.
CROSSED = 3.0
# Log masses, and the heights of two climbs to one peak, are known to about this.
LEVEL = 1.0
# A chart is close to its place up to this shortfall.
CLOSE = 4.0
# At a peak, z has a mean square under this.
IN_THE_BULK = 2.0
# A mixture has one of these numbers of slots, so that another number of modes compiles nothing.
FEW_SLOTS, MOST_SLOTS = 8, 32
# After so many fits that found no new peak, only leads and the highest ends are fitted. More are
# allowed for ends that have converged, once any peak is known.
MOST_VAIN_FITS = (3, 24)
