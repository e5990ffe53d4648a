"""The seeds that each use of the caller's key takes, so that their samples are independent.

A sample's noise and draws follow from the key and a seed, which is a 31-bit number. Whatever needs
many samples counts up from its first seed.
"""

# Within one solve. The first search counts up from zero.
SECOND_SAMPLE = 2**16  # Added for a search's second sample: more than it has turns.
NEXT_SEARCH = 2**20  # Added for each later search, so that a final one meets fresh samples.
POOL = 2**27  # The many draws that regret and savings take their scenarios from.
RACES = 2**28
DERIVATIVE_FREE = 2**29
SCORING = 2**30  # So `evaluate` is on fresh runs, even with the key of the solve.
JUMP_CHECK, GRADIENT_CHECK, INDEPENDENT_DRAWS = 2**31 - 3, 2**31 - 2, 2**31 - 1

# Within one study of savings, whose own seeds count up from zero.
SAVING_STARTS, SAVING_DRAWS = 2**31 - 2, 2**31 - 1
