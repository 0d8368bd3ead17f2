"""The oracles for an inner set, or function values, that depend on the decision. Cuts hold on one box each.

Start with `inner`, their base class. `oracle` serves a game: `ascent` finds local worst cases of the rows in
`game`, `decision_rules` extends them to a box, and `cover` checks that the inner set is never empty. `fit`
serves a fit.
"""
