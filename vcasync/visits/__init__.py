"""Visits and dropout that depend on the response: weights for them, and a check.

`sources` turns the `visit_weights` argument into one weight for each row. A source is a column,
or one of the models in `weight_models`, which `estimation` fits. To do so it reads each subject's
time at risk (`follow_up`) and what was known during it (`history`), fits a Cox model (`cox`), and
inverts that model's rates (`weights`). `dropout_times` refuses dropout that could correct nothing.
`check` tests whether any of this is needed, and `frames` and `words` tell the user of it all.
"""
