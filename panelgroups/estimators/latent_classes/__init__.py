"""The mixture for counts, choices and censored outcomes, and for several outcomes at once."""
