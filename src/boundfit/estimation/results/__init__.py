"""What the questions return, how it is saved, and the notes that go with it. Start with `answers`."""
