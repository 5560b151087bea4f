"""From the user's frames and files to a cohort's checked tables.

`container.LongitudinalData` is the way in. It calls `assemble.assemble`, which matches the
subjects (`ids`), puts all clocks on one numeric time (`times`), and returns the `tables.Tables`
that the rest of the package reads. `files` and `long` make the frames that it starts from.
"""
