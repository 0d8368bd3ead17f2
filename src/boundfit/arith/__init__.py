"""Interval and affine arithmetic with outward rounding, and the one way in which kernels are compiled.

Start with `interval`, for arrays. `rounding` does the same for scalars inside kernels, and `affine` keeps the
linear dependence that intervals lose.
"""
