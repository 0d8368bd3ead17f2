"""Min-max problems: the least, over decisions x, of the worst case J(x) over an adversary's moves.

Start with `exchange`, the default method. It alternates between `master` and an `oracle`, which `solve` picks
from `oracles` or, if the inner set depends on x, from `dependent`. `sublevel` deals with unbounded sets of
decisions, `floor` with a value of 0, and `domain` with objectives that are not defined everywhere.
`minimize` is the case without an adversary. The paper's method is in `two_stage`.
"""
