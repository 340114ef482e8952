"""The relative thresholds that a function and its compiled twins must share."""

RANK_TOLERANCE = 1e-6
"""Eigenvalues of ``VᴴV`` below this share of the largest count as zero. Using such a direction would take
digital weights so large that single precision could not hold the power constraint."""

COMBINER_RANK_TOLERANCE = 1e-10
"""The same for an analog combiner, which has no power to hold. At low SNR its columns nearly coincide, and their
small differences still carry rate."""

GAIN_TOLERANCE = 1e-13
"""Stream gains below this share of the largest are rounding error, and get no power."""

LOADING_EPSILONS = 32
"""Machine epsilons of its trace that are added to a covariance's diagonal to keep it semi-definite."""

NEGLIGIBLE_PULL = 1e-14
"""An ``η`` of eq. (21) below this share of the covariance's trace counts as zero."""

COLUMN_FLOOR = 1e-6
"""A gradient's column with less than this share of the mean energy is not scaled up to a full step."""

IMPROVEMENT = 1e-9
"""A rate must be higher by this share to count as better, so that equal designs do not swap on rounding."""

WMMSE_ITERATIONS = 4
"""From RZF, these few bring the sum rate and its gradient close enough for the ascent to steer by."""

DISTINCT_EPSILONS = 1e3
"""Eigenvalues within this many machine epsilons of the largest count as repeated, and share no gradient."""

GPU_MAX_CHAINS = 16
"""The most RF chains, and the most users, of the Triton kernels that work on the rate. A few such matrices in double
precision fill a program's registers."""

GPU_MAX_FACTORED = 64
"""The most rows of a matrix that a Triton kernel factorises on its own, for the same reason."""

GPU_MAX_PHASE_SHIFTERS = 16384
"""The most chains × antennas, each rounded up to a power of two, of the Triton coordinate descent."""
