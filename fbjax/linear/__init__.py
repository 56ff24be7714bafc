"""Linear programs on the host: a stage as data, its scales, a whole tree, and HiGHS."""
