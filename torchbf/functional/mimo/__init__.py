"""Digital stages for users with several antennas.

These functions work on ``white``, ``(..., subcarriers, users, rows, dimensions)``: each user's channel between
orthonormal bases of the two analog stages, at unit power and noise. A precoder is
``(..., subcarriers, dimensions, users · streams)``, user after user.
"""
