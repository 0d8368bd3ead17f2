"""Checks a certificate in exact arithmetic, with no solving code.

Start with `checker`. `translation` and `binding` state the problem again as a `system`, by the rules in
`functions`; `proof` replays the steps on it, and `claims` compares what they show with what is claimed.
`cuts`, `far_field` and `simplices` with `vertices` each check one kind of step.
"""
