"""What a release stores: saved results, and the state of pickled ones."""
