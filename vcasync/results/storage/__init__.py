"""What a release stores: saved results, and the state of pickled ones.

Only this folder knows the keys of the stored metadata and the names of the stored arrays.
"""
