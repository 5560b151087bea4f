"""What every estimator starts from: the design, its terms, the response and the timelines."""
