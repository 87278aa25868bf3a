"""The picture that each alarm carries: its readings, beside what was expected of them."""
