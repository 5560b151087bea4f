"""The simulation study of Liu, Sun and Cao (arXiv:2305.17662), run again.

The two CSV files hold the figures that those authors published: `paper_pointwise.csv` their
Tables 1, S.1 and S.2, and `paper_bands.csv` their Table 2. A bandwidth is n raised to the
exponent given, "cv" is their "auto", and coverage is in per cent.
"""
