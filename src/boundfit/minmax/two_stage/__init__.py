"""The method of Cerone, Lasserre, Piga and Regruto, "A unified framework for solving a general class of
conditional and robust set-membership estimation problems", section III. Its theta is x here, and alpha is y.

Start with `method`. It calls `box` (R_theta), then `first_stage` (SOS_relax), whose data are in `losses` and
whose proof is in `value`, and then `second_stage` (P3).
"""
