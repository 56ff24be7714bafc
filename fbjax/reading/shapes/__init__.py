"""What a table's rows and columns mean, and the paths that they give."""
