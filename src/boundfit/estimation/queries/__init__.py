"""What is asked of a feasible set besides its ranges: a polytope, a frequency response, hidden states.

Start with `parameters`, which bounds functions of the parameters on either form of the set.
"""
