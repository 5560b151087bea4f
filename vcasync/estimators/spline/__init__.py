"""The spline estimator: a GEE whose coefficients are penalized cubic splines in time.

One fit runs through these modules, in this order.

- `backend` checks the options with `arguments`, calibrates any asynchronous covariate, and weights
  the visits with `balance`.
- `estimator` builds the time `basis`, gives each of the `terms` its parameters and its penalty, and
  stacks them in an `expansion`. It fits straight lines, then a pilot, then the `serial` covariance
  of the pilot's residuals, and then the curves.
- `solver` makes each of those fits, from the sums in `equations` and the REML choice of λ in
  `smoothness`. `identification` refuses a model that only the penalty could decide.
- `output` turns the parameters and their jackknife into curves, with the tests in `score_tests`.
  `cautions` and `description` put the fit into words.

The notation is shared. D is the Jacobian of the mean in the parameters θ, W the weights, r the
residuals, C their covariance within subjects, and P the diagonal penalty. The score D'Wr has the
derivative −A, with A = D'WD, and the covariance M = D'WCWD. The information is J = A M⁻¹ A.
"""
