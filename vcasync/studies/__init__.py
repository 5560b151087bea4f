"""The ADNI analysis, data sets, simulation studies and screening."""
