"""Where things are: grids, neighbour graphs and overlays."""
