"""Regression calibration: predict each asynchronous covariate at the response's visits.

The covariate Z follows a linear mixed model (`covariate.py`), and the outcome regression uses its
best linear unbiased prediction (BLUP) in place of Z. What the BLUP misses is uncorrelated with it,
so the coefficient is not attenuated. See Carroll, Ruppert, Stefanski and Crainiceanu (2006),
Measurement Error in Nonlinear Models, 2nd edition, chapter 4. `calibrate.py` is the way in.
"""
