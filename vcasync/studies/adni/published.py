"""What Section 4 of Liu, Sun and Cao (arXiv:2305.17662) reports for 256 ADNI subjects."""

SOURCE = "published, ADNI"
COVARIATES = ("Age", "Edu", "APOE4", "FA")

# Estimate, standard error and p-value; the last is text, since some are only bounds.
TABLE_3 = {
    ("separately", "Age"): (0.008, 0.003, "0.003"),
    ("separately", "Edu"): (-0.001, 0.007, "0.923"),
    ("separately", "APOE4"): (-0.021, 0.029, "0.475"),
    ("jointly", "Age"): (0.009, 0.003, "0.003"),
    ("jointly", "Edu"): (0.001, 0.007, "0.925"),
    ("jointly", "APOE4"): (0.004, 0.031, "0.904"),
}
TABLE_4 = {
    ("one-step", "APOE4"): (-0.472, 0.078, "<0.001"),
    ("one-step", "FA"): (0.129, 0.048, "0.008"),
    ("two-step", "APOE4"): (-0.471, 0.080, "<0.001"),
    ("two-step", "FA"): (0.121, 0.050, "0.015"),
}
SHAPES = {"Age": "non-linear", "Edu": "zero", "APOE4": "constant", "FA": "constant"}
