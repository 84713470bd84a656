"""The papers' general methods, for any smooth problem."""
