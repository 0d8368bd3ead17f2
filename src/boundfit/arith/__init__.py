"""Interval and affine arithmetic with outward rounding, and the one way in which kernels are compiled.

Start with `interval`, for arrays. `rounding` is the same for scalars inside kernels.
"""
