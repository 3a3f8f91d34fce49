"""Tables to arrays: columns, locations, formulas."""
