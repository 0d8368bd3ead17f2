"""A statement as a tape: the operations that compute the signals from the parameters. Start with `model`.

There is a kind of `TapeModel` for difference equations (`discrete`), differential equations (`flow`), the
family `process`, and equations whose samples share no noise (`residuals`). `plan` adds new data to a tape.
"""
