"""The analysis of the Alzheimer's Disease Neuroimaging Initiative in Section 4 of the paper."""
