"""Monte Carlo studies, stacks of data sets, many starts and grids."""
