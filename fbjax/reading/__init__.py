"""Reading tables of observed paths, whatever their dialect and layout."""
