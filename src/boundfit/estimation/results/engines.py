"""The names of the methods that a result lists in `engines`."""

SHOOTING = "shooting"
LIFTED = "lifted program"
PAVING = "paving"
WINDOWS = "windows"
STRIPS = "strips"
EXCHANGE = "exchange"
TWO_STAGE = "two-stage"
