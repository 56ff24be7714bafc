from fbjax.trees.topology import Groups as Groups
