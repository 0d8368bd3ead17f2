"""Limits on expressions. They lie well above real use, and keep bad input from taking time or memory."""

MAX_LENGTH = 200_000
"""Characters in one expression."""
MAX_NESTING = 50
"""Depth of parentheses, function calls and stacked powers."""
MAX_DEGREE = 64
"""Degree of an expanded expression."""
MAX_TERMS = 10_000
"""Terms of an expanded expression."""
MAX_PRODUCTS = 150_000
"""Products of two terms in one expansion. Long terms and long numbers count several times."""
MAX_LAG = 100_000
"""Samples back or ahead."""
MAX_DIGITS = 1_200
"""Digits of a literal. The exact decimal form of any float fits."""
MAX_EXPONENT = 308
"""Every coefficient is below 10 to this power."""
MAX_BITS = 8_000
"""Bits in the numerator or the denominator of a coefficient."""
MAX_AUXILIARIES = 2_000
"""Auxiliary quantities that stand for function values and their arguments."""
MAX_STABLE_DEGREE = 40
"""Degree of the polynomial in `stable(...)`."""
