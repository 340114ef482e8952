"""The numbers that the search for the best subset of users and its compiled twins must share."""

MOST_USERS_EXHAUSTIVE = 6
"""Up to this many users all 63 subsets cost less than WMMSE's iterations. Above it the search is greedy."""

ZERO_FORCING_RIDGE = 1e-12
"""Added to the diagonal of the users' correlation, so that a dependent subset gets a rate near 0 and not NaN."""
